# The system on compressed btrfs, with subvolumes for /, /home and /var, as Fedora has it.

DATA=/home/data

# add_subvolume NAME MOUNT_POINT
add_subvolume() {
	btrfs --quiet subvolume create "/run/top/$1"
	mount --mkdir -o "subvol=$1,compress=zstd:1" "$(disk first)" "/mnt$2"
	echo "LABEL=system $2 btrfs subvol=$1,compress=zstd:1 0 0" >>/run/fstab
}

move_in() {
	mkfs.btrfs --quiet --label system "$(disk first)" >/dev/null
	# The first mount decides for all whether to compress.
	mount --mkdir -o compress=zstd:1 "$(disk first)" /run/top
	add_subvolume root /
	add_subvolume home /home
	add_subvolume var /var
	copy_system /mnt
	cp /run/fstab /mnt/etc/fstab
	make_files /mnt$DATA
	umount --recursive /mnt /run/top
}

learn() {
	check "the root is a subvolume" says 'btrfs /root' findmnt --raw --output FSTYPE,FSROOT /
	check "the files are compressed" says encoded filefrag -v $DATA/read
	install_package
	check_learning
}

prefetch() {
	check_state_survived
	check_prefetch
}
