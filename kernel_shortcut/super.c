// Mounting, and the module itself. The source of a mount is the daemon's FUSE mount.

#include <linux/fs_context.h>
#include <linux/magic.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/slab.h>
#include <linux/statfs.h>

#include "kestrelfs.h"

static struct kmem_cache* kfs_inode_cache;

static struct inode* kfs_allocate_inode(struct super_block* sb) {
  struct kfs_inode* const own = alloc_inode_sb(sb, kfs_inode_cache, GFP_KERNEL);

  if (!own) return NULL;
  own->lower = NULL;
  own->checked_for = NULL;
  own->revealed_by = NULL;
  return &own->vfs;
}

static void kfs_evict_inode(struct inode* inode) {
  truncate_inode_pages_final(&inode->i_data);
  clear_inode(inode);
}

// Not at the eviction, since iget5_locked may still compare the lower inode then.
static void kfs_destroy_inode(struct inode* inode) {
  dput(kfs_inode_of(inode)->lower);
  put_cred(kfs_inode_of(inode)->checked_for);
}

static void kfs_free_inode(struct inode* inode) {
  kmem_cache_free(kfs_inode_cache, kfs_inode_of(inode));
}

static int kfs_statfs(struct dentry* dentry, struct kstatfs* space) {
  struct vfsmount* const lower = kfs_mount_of(dentry->d_sb)->lower;
  const struct path portal = {.mnt = lower, .dentry = lower->mnt_root};

  return vfs_statfs(&portal, space);
}

static const struct super_operations kfs_super_operations = {
    .alloc_inode = kfs_allocate_inode,
    .drop_inode = inode_just_drop,
    .evict_inode = kfs_evict_inode,
    .destroy_inode = kfs_destroy_inode,
    .free_inode = kfs_free_inode,
    .statfs = kfs_statfs,
};

static struct vfsmount* kfs_borrow_lower(struct fs_context* context) {
  struct vfsmount* lower;
  struct super_block* sb;
  struct path path;
  const int error = kern_path(context->source ?: "", LOOKUP_DIRECTORY, &path);

  if (error) return ERR_PTR(error);
  sb = path.dentry->d_sb;
  if (sb->s_magic == FUSE_SUPER_MAGIC && sb->s_subtype && !strcmp(sb->s_subtype, "kestrelfs") &&
      path.dentry == sb->s_root && sb->s_stack_depth == 0) {
    lower = clone_private_mount(&path);
  } else {
    lower = ERR_PTR(invalfc(context, "use 'kestrelfs mount --shortcut'"));
  }
  path_put(&path);
  return lower;
}

static int kfs_fill_super(struct super_block* sb, struct fs_context* context) {
  struct kfs_mount* const mount = kzalloc(sizeof(*mount), GFP_KERNEL);
  struct vfsmount* lower;
  struct inode* root;

  if (!mount) return -ENOMEM;
  sb->s_fs_info = mount;
  mount->mounter = get_current_cred();
  lower = kfs_borrow_lower(context);
  if (IS_ERR(lower)) return PTR_ERR(lower);
  mount->lower = lower;

  sb->s_magic = FUSE_SUPER_MAGIC;
  sb->s_maxbytes = MAX_LFS_FILESIZE;
  sb->s_time_gran = 1;
  sb->s_stack_depth = 1;
  // The servers apply the umask, since a default ACL overrides it.
  sb->s_flags |= SB_POSIXACL | SB_NOATIME;
  sb->s_op = &kfs_super_operations;
  set_default_d_op(sb, &kfs_dentry_operations);
  sb->s_xattr = kfs_xattr_handlers;
  root = kfs_new_placeholder(sb);
  if (IS_ERR(root)) return PTR_ERR(root);
  sb->s_root = d_make_root(root);
  return sb->s_root ? 0 : -ENOMEM;
}

static int kfs_get_tree(struct fs_context* context) {
  return get_tree_nodev(context, kfs_fill_super);
}

static int kfs_start_mount(struct fs_context* context) {
  static const struct fs_context_operations operations = {.get_tree = kfs_get_tree};

  context->ops = &operations;
  return 0;
}

static void kfs_kill_super(struct super_block* sb) {
  struct kfs_mount* const mount = kfs_mount_of(sb);

  kill_anon_super(sb);
  if (!mount) return;
  kern_unmount(mount->lower);
  put_cred(mount->mounter);
  kfree(mount);
}

static struct file_system_type kfs_type = {
    .owner = THIS_MODULE,
    .name = "kestrelfs",
    .init_fs_context = kfs_start_mount,
    .kill_sb = kfs_kill_super,
};

static void kfs_construct_inode(void* own) { inode_init_once(&((struct kfs_inode*)own)->vfs); }

static int __init kfs_load(void) {
  int error;

  kfs_inode_cache = kmem_cache_create("kestrelfs_inode", sizeof(struct kfs_inode), 0,
                                      SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, kfs_construct_inode);
  if (!kfs_inode_cache) return -ENOMEM;
  error = register_filesystem(&kfs_type);
  if (error) kmem_cache_destroy(kfs_inode_cache);
  return error;
}

static void __exit kfs_unload(void) {
  unregister_filesystem(&kfs_type);
  rcu_barrier();  // Inodes are freed after a grace period.
  kmem_cache_destroy(kfs_inode_cache);
}

module_init(kfs_load);
module_exit(kfs_unload);
MODULE_ALIAS_FS("kestrelfs");
MODULE_DESCRIPTION("Resolves a whole KestrelFS path with one request");
// The kernel offers clone_private_mount only to modules that say this.
MODULE_LICENSE("GPL");
