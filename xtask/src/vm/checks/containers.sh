# A program in a new container of each runtime. Each has its own name, and its own copy of the files.

RUNTIMES="podman rootless docker nspawn flatpak"
IMAGES=/srv/images
APP=org.example.Subject
PLATFORM=org.example.Platform

as_user() { setpriv --reuid=user --regid=user --init-groups --reset-env -- env --chdir=/ "$@"; }
podman_as_user() { as_user podman --cgroup-manager=cgroupfs --events-backend=none "$@"; }

# make_tree RUNTIME DIR
make_tree() {
	mkdir -p "$2/usr/bin"
	cp /usr/local/bin/subject "$2/usr/bin/in-$1"
	make_files "$2/data"
	# Every byte of an image is hashed, and the CPU is emulated.
	rm "$2/data/unrelated"
	truncate --size=17M "$2/data/read" "$2/data/mapped"
}

image_archive() {
	make_tree "$1" /run/image
	tar --create --directory=/run/image .
	rm -r /run/image
}

install_flatpak() {
	build=/run/flatpak-build
	mkdir -p $build/runtime/usr/bin $build/runtime/files $build/app/export
	printf '[Runtime]\nname=%s\n' $PLATFORM >$build/runtime/metadata
	make_tree flatpak $build/app/files
	printf '[Application]\nname=%s\nruntime=%s\ncommand=/app/usr/bin/in-flatpak\n' \
		$APP "$PLATFORM/$(flatpak --default-arch)/master" >$build/app/metadata
	# flatpak runs it in each new sandbox.
	cp /sbin/ldconfig $build/runtime/usr/bin
	flatpak build-export --runtime $build/repository $build/runtime
	flatpak build-export $build/repository $build/app
	flatpak remote-add --no-gpg-verify local $build/repository
	flatpak install --noninteractive local $APP
	rm -r $build
}

install_images() {
	useradd --create-home user
	mkdir -p /etc/docker
	echo '{"bridge": "none", "iptables": false}' >/etc/docker/daemon.json
	systemctl restart docker.service
	image_archive podman | podman import --quiet - subject
	image_archive rootless | podman_as_user import --quiet - subject
	image_archive docker | docker import - subject
	make_tree nspawn $IMAGES/nspawn
	install_flatpak
}

start() {
	run="run --rm --interactive --network=none subject /usr/bin/in-$1 use /data"
	case $1 in
	podman) podman $run ;;
	rootless) podman_as_user $run ;;
	docker) docker $run ;;
	nspawn)
		systemd-nspawn --quiet --pipe --private-network --directory=$IMAGES/nspawn \
			/usr/bin/in-nspawn use /data
		;;
	flatpak) as_user flatpak run $APP use /app/data ;;
	esac
}

pid_of() { pidof -s "in-$1"; }
data_of() { echo "/proc/$(pid_of "$1")/root$([ "$1" != flatpak ] || echo /app)/data"; }

# hold RUNTIME COMMAND...: runs the command while the program waits in a new container.
hold() {
	rm -f /run/gate
	mkfifo /run/gate
	start "$1" </run/gate &
	exec 3>/run/gate
	eventually quietly pid_of "$1" || fail "$1 starts the program"
	shift
	"$@"
	exec 3>&-
	wait $!
}

learn() {
	quietly install_images
	install_package
	for runtime in $RUNTIMES; do
		hold "$runtime" sleep 1
		hold "$runtime" until_awake
		check "$runtime: the program is learned" eventually learned "in-$runtime" /data
	done
}

check_container() {
	check "$1: its launch is prefetched" eventually prefetched "in-$1"
	check "$1: its pages are cached before it asks" eventually used_pages_cached "$(data_of "$1")"
}

prefetch() {
	check "the service starts at boot" eventually running
	for runtime in $RUNTIMES; do
		hold "$runtime" check_container "$runtime"
	done
}
