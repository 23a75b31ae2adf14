# `cargo xtask package` defines crate_version and staged_tree, which holds the finished files.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none

Name:    prefetchd
Version: %{crate_version}
Release: 1
Summary: Makes cold programs start like warm ones
License: (MIT OR Apache-2.0) AND (MIT OR GPL-2.0-only)

%description
prefetchd learns which parts of which files each program reads, and reads them
into the page cache before the program asks.

%install
cp -a '%{staged_tree}/.' '%{buildroot}'

%post
if [ "$1" -eq 1 ]; then
	systemctl --quiet enable prefetchd.service || :
fi
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || :
	if [ "$1" -eq 1 ]; then
		systemctl start prefetchd.service || :
	else
		systemctl try-restart prefetchd.service || :
	fi
	if systemd-detect-virt --quiet --container; then
		echo "prefetchd does not start in a container, and WSL counts as one. Install it on the host." >&2
	fi
fi

%preun
if [ "$1" -eq 0 ]; then
	if [ -d /run/systemd/system ]; then
		systemctl stop prefetchd.service prefetchd-shutdown.service || :
	fi
	systemctl --quiet disable prefetchd.service || :
fi

%postun
if [ "$1" -eq 0 ]; then
	rm -rf --one-file-system /var/lib/prefetchd /run/prefetchd-boot-replayed || :
	if [ -d /run/systemd/system ]; then
		systemctl daemon-reload || :
	fi
fi

%files
%dir /etc/prefetchd
%dir /etc/prefetchd/conf.d
%config(noreplace) /etc/prefetchd/prefetchd.toml
/usr/bin/prefetchd
/usr/lib/dracut/modules.d/90prefetchd
/usr/lib/systemd/system/prefetchd*.service
/usr/share/bash-completion/completions/prefetchd
/usr/share/fish/vendor_completions.d/prefetchd.fish
/usr/share/zsh/site-functions/_prefetchd
/usr/share/man/man*/prefetchd*
%dir /usr/share/doc/prefetchd
%license /usr/share/doc/prefetchd/*
