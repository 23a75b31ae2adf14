#!/bin/sh
# customize.sh TREE OUTPUT INITRAMFS VERSION...
# Makes a guest of a fresh Debian tree, and moves each kernel and its initramfs to OUTPUT.
set -eu
PATH=$PATH:/usr/sbin:/sbin
tree=$(realpath "$1")
output=$(realpath "$2")
initramfs=$3
shift 3

archive() { (cd "$1" && find . | cpio --quiet --create --format=newc); }

# Each of these is given a kernel's release and an empty directory, and prints the initramfs.
no_initramfs() { :; }

drivers_initramfs() {
	mkdir "$2/bin" "$2/dev" "$2/root"
	cp "$tree/usr/bin/busybox" "$2"
	modprobe --dirname "$tree" --set-version "$1" --show-depends --all crc32c_generic nvme ext4 |
		awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
		while read -r module; do
			name=$(basename "$module" .xz)
			xz --decompress --force --stdout "$module" >"$2/$name"
			echo "$name" >>"$2/modules"
		done
	cat >"$2/init" <<-'END'
		#!/busybox sh
		/busybox --install -s /bin
		mount -t devtmpfs dev /dev
		for module in $(cat /modules); do insmod /$module; done
		until [ -e /dev/nvme0n1 ]; do sleep 0.1; done
		mount -t ext4 -o ro /dev/nvme0n1 /root
		umount /dev
		exec switch_root /root /sbin/init
	END
	chmod +x "$2/init"
	archive "$2"
}

# The key stands in for the person who types a passphrase.
debian_initramfs() {
	printf guest | tee "$tree/root/luks.key" >"$2/luks.key"
	archive "$2"
	cat "$tree/boot/initrd.img-$1"
}

for version; do
	kernel=$(echo "$tree/boot/vmlinuz-$version".*)
	[ "$version" != newest ] || kernel=$(echo "$tree"/boot/vmlinuz-*)
	scratch=$(mktemp -d)
	"$initramfs" "${kernel##*/vmlinuz-}" "$scratch" >"$output/initramfs-$version"
	rm -r "$scratch"
	mv "$kernel" "$output/vmlinuz-$version"
done
rm -f "$tree"/boot/initrd.img-*

cd "$tree/etc"
echo guest >hostname
echo '/dev/nvme0n1 / ext4 defaults 0 0' >fstab
tr -d - </proc/sys/kernel/random/uuid >machine-id

cd systemd/system
rm -rf timers.target.wants
for console in ttyS0 ttyAMA0; do
	ln -s /dev/null serial-getty@$console.service
done
# Runs the command from the kernel's command line, with its output on a serial port of its own.
cat >guest-command.service <<'END'
[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff

[Service]
Type=exec
ExecStart=/bin/sh -c 'exec >$$GUEST_OUTPUT 2>&1; (eval "$$GUEST_COMMAND"); echo "exit $$?"'
END
ln -s ../guest-command.service multi-user.target.wants/
