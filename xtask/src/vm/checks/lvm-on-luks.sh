# The system on LVM on LUKS, with /home, /var and /usr/local on volumes of their own.

DATA=/home/data

move_in() {
	make_encrypted_volumes
	add_volume root 900M /
	add_volume home 300M /home
	add_volume var 300M /var
	add_volume local 200M /usr/local
	make_files /mnt$DATA
	move_to_volumes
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
