# The hook of dracut, whose initramfs runs systemd.

DATA=/srv/boot

bake() {
	make_files $DATA
	echo 'anticipate.never = ["/usr/local/bin/*"]' | configure
	check "the package installs" quietly dpkg --install /root/prefetchd.deb
	check "dracut builds an initramfs" \
		dracut --quiet --hostonly --no-hostonly-cmdline --no-compress /boot/guest-initramfs "$(uname -r)"
	check "a bake learns the boot" says "Baked the boot" prefetchd bake "subject use $DATA"
}

by_hook() {
	check "the initramfs ran systemd" [ "$(systemctl show --value -p InitRDTimestampMonotonic)" -gt 0 ]
	check_replay
}
