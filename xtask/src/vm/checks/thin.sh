# The program's files on a thin volume that is mostly holes.

learn() {
	vgcreate storage "$(disk first)" >/dev/null
	lvcreate --quiet --thinpool pool --size 1G --virtualsize 4G --name data storage >/dev/null
	make_data /dev/storage/data
	check "the volume is thin" says ' thin ' dmsetup table storage-data
	install_package
	check_learning
}
