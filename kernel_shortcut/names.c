// Making, moving and removing names. Each is the same call on the lower directory.

#include "kestrelfs.h"

// A name in a lower directory, which is locked meanwhile.
struct kfs_name {
  struct dentry* parent;
  struct dentry* child;
};

static void kfs_end(struct kfs_name* name) {
  if (!IS_ERR(name->child)) dput(name->child);
  inode_unlock(d_inode(name->parent));
  dput(name->parent);
}

static int kfs_begin(struct dentry* dentry, struct kfs_name* name) {
  name->parent = kfs_lower(dentry->d_parent);
  if (IS_ERR(name->parent)) return PTR_ERR(name->parent);
  inode_lock_nested(d_inode(name->parent), I_MUTEX_PARENT);
  name->child = kfs_lookup_locked(name->parent, &dentry->d_name);
  if (IS_ERR(name->child)) kfs_end(name);
  return PTR_ERR_OR_ZERO(name->child);
}

// Ends a call that has made the lower name, or failed with `error`.
static int kfs_end_making(struct dentry* dentry, struct kfs_name* name, bool directory, int error) {
  struct inode* inode = ERR_PTR(error);

  if (!error)
    inode =
        directory ? kfs_new_placeholder(dentry->d_sb) : kfs_inode_for(dentry->d_sb, name->child);
  kfs_end(name);
  if (!IS_ERR(inode)) d_instantiate(dentry, inode);
  return PTR_ERR_OR_ZERO(inode);
}

int kfs_create(kfs_idmap* idmap, struct inode* directory, struct dentry* dentry, umode_t mode,
               bool exclusive) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = kfs_vfs_create(d_inode(name.parent), name.child, mode, exclusive);
  // Another client was faster, so the kernel should look again, and open that file.
  if (error == -EEXIST && !exclusive) error = -ESTALE;
  return kfs_end_making(dentry, &name, false, error);
}

static int kfs_mknod(kfs_idmap* idmap, struct inode* directory, struct dentry* dentry, umode_t mode,
                     dev_t device) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = KFS_CHANGE_DIRECTORY(vfs_mknod, d_inode(name.parent), name.child, mode, device);
  return kfs_end_making(dentry, &name, false, error);
}

int kfs_mkdir(kfs_idmap* idmap, struct inode* directory, struct dentry* dentry, umode_t mode) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = kfs_vfs_mkdir(d_inode(name.parent), name.child, mode);
  return kfs_end_making(dentry, &name, true, error);
}

static int kfs_symlink(kfs_idmap* idmap, struct inode* directory, struct dentry* dentry,
                       const char* target) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = KFS_CHANGE_DIRECTORY(vfs_symlink, d_inode(name.parent), name.child, target);
  return kfs_end_making(dentry, &name, false, error);
}

static int kfs_link(struct dentry* old, struct inode* directory, struct dentry* dentry) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = vfs_link(kfs_inode_of(d_inode(old))->lower, KFS_NO_IDMAP, d_inode(name.parent),
                   name.child, NULL);
  return kfs_end_making(dentry, &name, false, error);
}

static int kfs_remove(struct inode* directory, struct dentry* dentry) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = d_is_dir(dentry) ? KFS_CHANGE_DIRECTORY(vfs_rmdir, d_inode(name.parent), name.child)
                           : vfs_unlink(KFS_NO_IDMAP, d_inode(name.parent), name.child, NULL);
  kfs_end(&name);
  return error;
}

static int kfs_rename(kfs_idmap* idmap, struct inode* old_directory, struct dentry* old,
                      struct inode* new_directory, struct dentry* dentry, unsigned int flags) {
  struct dentry* from;
  struct dentry* to;
  int error;

  if (flags & ~RENAME_NOREPLACE) return -EINVAL;
  from = kfs_lower(old->d_parent);
  if (IS_ERR(from)) return PTR_ERR(from);
  to = old_directory == new_directory ? dget(from) : kfs_lower(dentry->d_parent);
  if (IS_ERR(to)) {
    dput(from);
    return PTR_ERR(to);
  }
  error = kfs_vfs_rename(from, &old->d_name, to, &dentry->d_name, flags);
  dput(from);
  dput(to);
  return error;
}

const struct inode_operations kfs_directory_inode_operations = {
    .lookup = kfs_lookup,
    .create = kfs_create_operation,
    .mknod = kfs_mknod,
    .mkdir = kfs_mkdir_operation,
    .symlink = kfs_symlink,
    .link = kfs_link,
    .unlink = kfs_remove,
    .rmdir = kfs_remove,
    .rename = kfs_rename,
    .permission = kfs_permission,
    .getattr = kfs_getattr,
    .setattr = kfs_setattr,
    .listxattr = kfs_listxattr,
    KFS_ACL_OPERATIONS,
};
