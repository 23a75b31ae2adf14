# A new user with the tarball, no build tools, and a slow disk.

has_build_tools() {
	for tool in cc gcc clang ld make rustc cargo; do
		command -v $tool && return
	done
}

learn() {
	check "there are no build tools" not has_build_tools
	make_data "$(disk first)"
	echo "$SETTINGS" | configure
	cd /root
	check "the checksum matches" quietly sha256sum --check prefetchd-*.tar.gz.sha256
	tar --extract --file prefetchd-*.tar.gz
	check "the binary installs" prefetchd-*/prefetchd install
	check_learning
}

cold_launch_ms() {
	mount_data
	start=$(date +%s%N)
	launch </dev/null
	echo $((($(date +%s%N) - start) / 1000000))
	eventually umount $DATA
}

speed_up() {
	check_state_survived
	with=$(cold_launch_ms)
	systemctl stop prefetchd.service
	without=$(cold_launch_ms)
	check "a cold launch takes $with ms, under half of $without ms without the daemon" \
		[ $((with * 2)) -lt "$without" ]
}
