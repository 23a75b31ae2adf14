//! The fuzz target for mount tables.

use bstr::ByteSlice;

use super::mounts::Mounts;
use crate::types::DeviceNumber;

pub fn mount_tables() -> Vec<Vec<u8>> {
    let host = "\
20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
21 20 0:30 /@home /home rw - btrfs /dev/sda2 rw,subvol=/@home
22 21 0:31 / /home/a\\040b rw - fuse.sshfs host: rw
23 20 8:3 / /mnt rw - xfs /dev/sda3 rw
24 23 0:32 / /mnt rw - tmpfs none rw
25 20 8:1 /srv/app /opt rw - ext4 /dev/sda1 rw
26 20 0:33 / /usr ro - overlay composefs ro,lowerdir+=/a,datadir+=/b
27 20 0:34 / /merged rw - overlay overlay rw,lowerdir=/a:/b\\072c::/d,upperdir=/u
";
    let chroot =
        "31 30 0:5 / /proc rw - proc proc rw\n32 30 8:1 /home /home rw - ext4 /dev/sda1 rw\n";
    let reused_id = host.replace("24 23", "20 23");
    vec![host.into(), chroot.into(), reused_id.into()]
}

pub fn check_mount_table(input: &[u8]) -> bool {
    let mut mounts = Mounts::parse(input);
    let is_understood = mounts.holding(b"/").is_some();
    mounts.assume_root_on(DeviceNumber::new(8, 1));
    // The table's own words are the paths most likely to matter.
    for word in input.fields().filter(|word| word.starts_with(b"/")).take(32) {
        let path = [word.trim_end_with(|c| c == '/'), b"/file"].concat();
        let Some(mount) = mounts.holding(&path) else { continue };
        let rest =
            path.strip_prefix(&*mount.point).expect("a mount holds a path that is not in it");
        assert!(rest.is_empty() || rest.starts_with(b"/"));
        assert!(mount.lower_layers().iter().all(|layer| !layer.is_empty()));
        mounts.aliases(mount.device, &path);
        for preferred in [&path, word] {
            if let Some((found, there)) = mounts.locate(mount.device, &path, preferred) {
                assert_eq!(there.device, mount.device);
                assert_eq!(mounts.holding(&found).map(|holder| holder.id), Some(there.id));
            }
        }
    }
    is_understood
}
