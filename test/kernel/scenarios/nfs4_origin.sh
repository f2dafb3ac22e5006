# shellcheck shell=bash
# A server with only NFSv4 is exported through the kernel's mount of it, as a directory.
mkdir real origin
port=$(new_port)
cat >ganesha.conf <<TEXT
NFS_CORE_PARAM { Protocols = 4; NFS_Port = $port; Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; }
NFSV4 { Graceless = true; RecoveryRoot = "$PWD"; Only_Numeric_Owners = true; }
EXPORT {
  Export_Id = 1; Path = "$PWD/real"; Pseudo = /real; Access_Type = RW; Squash = No_Root_Squash; SecType = sys;
  Protocols = 4; Transports = TCP; FSAL { Name = VFS; }
}
TEXT
# It would take knfsd's entries out of rpcbind.
mount --bind /dev/null /run/rpcbind.sock
ganesha.nfsd -F -f ganesha.conf -L STDERR -p "$PWD/ganesha.pid" &>ganesha.out &
within 90 grep -q 'NFS SERVER INITIALIZED' ganesha.out
# Soft, so that a failure does not outlast the server. With NFSv4.2, the kernel cannot read a large file from
# nfs-ganesha 4.3.
mount -t nfs4 -o "vers=4.1,port=$port,soft,timeo=150,retrans=1" 127.0.0.1:/real origin

new_session delegation "$PWD/origin"
sed -i 's/cache_dir:/write_back: all, &/' a.yaml
mount_nfs a
mount_nfs b
make_tree tree
cp -a tree a/
tailorfs flush a
same_tree tree real/tree
same_tree tree b/tree
mv a/tree/deep a/moved

# Handles outlive the server and the kernel's inodes.
exec 3<b/moved/er/large
crash server server
echo 2 >/proc/sys/vm/drop_caches
start server server
cmp - tree/deep/er/large <&3
exec 3<&-

rm -r a/tree a/moved
see_each_others_changes 0
unmount a
unmount b
same "$(ls -A real)" ""
crash server server
umount origin
