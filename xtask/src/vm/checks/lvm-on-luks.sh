# The system on LVM on LUKS, with /home, /var and /usr/local on volumes of their own.

DATA=/home/data

# add_volume NAME SIZE MOUNT_POINT
add_volume() {
	lvcreate --quiet --name "$1" --size "$2" system >/dev/null
	format "/dev/system/$1"
	mount --mkdir "/dev/system/$1" "/mnt$3"
	echo "/dev/mapper/system-$1 $3 ext4 defaults 0 0" >>/run/fstab
}

move_in() {
	cryptsetup luksFormat --batch-mode --pbkdf=pbkdf2 --pbkdf-force-iterations=1000 \
		"$(disk first)" /root/luks.key
	cryptsetup open --key-file=/root/luks.key "$(disk first)" encrypted
	vgcreate system /dev/mapper/encrypted >/dev/null
	add_volume root 900M /
	add_volume home 300M /home
	add_volume var 300M /var
	add_volume local 200M /usr/local
	copy_system /mnt
	cp /run/fstab /mnt/etc/fstab
	make_files /mnt$DATA
	umount --recursive /mnt
}

encrypted_volume() {
	[ "$(lsblk --inverse --noheadings --list --output TYPE \
		"$(findmnt --noheadings --output SOURCE --mountpoint "$1")" | xargs)" = "lvm crypt disk" ]
}

learn() {
	for directory in / /home /var /usr/local; do
		check "$directory is a volume on LUKS" encrypted_volume $directory
	done
	install_package
	check_learning
}

prefetch() {
	check_state_survived
	check_prefetch
}
