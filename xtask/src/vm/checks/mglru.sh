# The multi-generational LRU, whose youngest pages count as active, with a full page cache.

kib() { awk -v name="$1:" '$1 == name { print $2 }' /proc/meminfo; }

prefetch() {
	check_state_survived
	echo y >/sys/kernel/mm/lru_gen/enabled
	check "the multi-generational LRU is on" not grep -qx 0x0000 /sys/kernel/mm/lru_gen/enabled
	mount_data
	# Holes fill the cache as data does.
	truncate --size=1200M /srv/filler
	cat /srv/filler /srv/filler >/dev/null
	grep -E '^(MemFree|MemAvailable|Active\(file|Inactive\(file)' /proc/meminfo | xargs
	check "the cache is full" [ $(($(kib MemFree) * 8)) -lt "$(kib MemTotal)" ]
	check_prefetch
}
