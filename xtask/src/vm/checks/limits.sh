# A program under the limits of cgroup v2 that containers get.

SCOPE=/sys/fs/cgroup/system.slice/limited.scope

launch() {
	systemd-run --quiet --scope --unit=limited --property=MemoryMax=64M \
		--property="IOReadBandwidthMax=$(disk first) 2M" subject use $DATA
}

check_limits() {
	check "it runs under memory.max" says $((64 << 20)) cat $SCOPE/memory.max
	check "and under io.max" says rbps=2000000 cat $SCOPE/io.max
}

prefetch() {
	check_state_survived
	mount_data
	check_prefetch check_limits
}
