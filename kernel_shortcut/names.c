// Making, moving and removing names. Each is the same call on the lower directory.

#include "kestrelfs.h"

// A name in a lower directory, which is locked meanwhile.
struct kfs_name {
  struct dentry* parent;
  struct dentry* child;
};

static struct dentry* kfs_lower_child(const struct dentry* dentry, struct dentry* parent) {
  return lookup_one_len(dentry->d_name.name, parent, dentry->d_name.len);
}

static void kfs_end(struct kfs_name* name) {
  if (!IS_ERR(name->child)) dput(name->child);
  inode_unlock(d_inode(name->parent));
  dput(name->parent);
}

static int kfs_begin(struct dentry* dentry, struct kfs_name* name) {
  name->parent = kfs_lower(dentry->d_parent);
  if (IS_ERR(name->parent)) return PTR_ERR(name->parent);
  inode_lock_nested(d_inode(name->parent), I_MUTEX_PARENT);
  name->child = kfs_lower_child(dentry, name->parent);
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

static int kfs_create(struct user_namespace* ns, struct inode* directory, struct dentry* dentry,
                      umode_t mode, bool exclusive) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = vfs_create(&init_user_ns, d_inode(name.parent), name.child, mode, exclusive);
  // Another client was faster, so the kernel should look again, and open that file.
  if (error == -EEXIST && !exclusive) error = -ESTALE;
  return kfs_end_making(dentry, &name, false, error);
}

static int kfs_mknod(struct user_namespace* ns, struct inode* directory, struct dentry* dentry,
                     umode_t mode, dev_t device) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = vfs_mknod(&init_user_ns, d_inode(name.parent), name.child, mode, device);
  return kfs_end_making(dentry, &name, false, error);
}

static int kfs_mkdir(struct user_namespace* ns, struct inode* directory, struct dentry* dentry,
                     umode_t mode) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = vfs_mkdir(&init_user_ns, d_inode(name.parent), name.child, mode);
  return kfs_end_making(dentry, &name, true, error);
}

static int kfs_symlink(struct user_namespace* ns, struct inode* directory, struct dentry* dentry,
                       const char* target) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = vfs_symlink(&init_user_ns, d_inode(name.parent), name.child, target);
  return kfs_end_making(dentry, &name, false, error);
}

static int kfs_link(struct dentry* old, struct inode* directory, struct dentry* dentry) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = vfs_link(kfs_inode_of(d_inode(old))->lower, &init_user_ns, d_inode(name.parent),
                   name.child, NULL);
  return kfs_end_making(dentry, &name, false, error);
}

static int kfs_remove(struct inode* directory, struct dentry* dentry) {
  struct kfs_name name;
  int error = kfs_begin(dentry, &name);

  if (error) return error;
  error = d_is_dir(dentry) ? vfs_rmdir(&init_user_ns, d_inode(name.parent), name.child)
                           : vfs_unlink(&init_user_ns, d_inode(name.parent), name.child, NULL);
  kfs_end(&name);
  return error;
}

static int kfs_rename_locked(struct kfs_name* from, struct kfs_name* to, const struct dentry* trap,
                             unsigned int flags) {
  struct renamedata names = {
      .old_mnt_userns = &init_user_ns,
      .old_dir = d_inode(from->parent),
      .old_dentry = from->child,
      .new_mnt_userns = &init_user_ns,
      .new_dir = d_inode(to->parent),
      .new_dentry = to->child,
      .flags = flags,
  };

  if (IS_ERR(from->child)) return PTR_ERR(from->child);
  if (IS_ERR(to->child)) return PTR_ERR(to->child);
  if (d_is_negative(from->child)) return -ENOENT;
  if (from->child == trap) return -EINVAL;
  if (to->child == trap) return -ENOTEMPTY;
  return vfs_rename(&names);
}

static int kfs_rename(struct user_namespace* ns, struct inode* old_directory, struct dentry* old,
                      struct inode* new_directory, struct dentry* dentry, unsigned int flags) {
  struct kfs_name from;
  struct kfs_name to;
  const struct dentry* trap;
  int error;

  if (flags & ~RENAME_NOREPLACE) return -EINVAL;
  from.parent = kfs_lower(old->d_parent);
  if (IS_ERR(from.parent)) return PTR_ERR(from.parent);
  to.parent = old_directory == new_directory ? dget(from.parent) : kfs_lower(dentry->d_parent);
  if (IS_ERR(to.parent)) {
    dput(from.parent);
    return PTR_ERR(to.parent);
  }
  trap = lock_rename(from.parent, to.parent);
  from.child = kfs_lower_child(old, from.parent);
  to.child = kfs_lower_child(dentry, to.parent);
  error = kfs_rename_locked(&from, &to, trap, flags);
  if (!IS_ERR(from.child)) dput(from.child);
  if (!IS_ERR(to.child)) dput(to.child);
  unlock_rename(from.parent, to.parent);
  dput(from.parent);
  dput(to.parent);
  return error;
}

const struct inode_operations kfs_directory_inode_operations = {
    .lookup = kfs_lookup,
    .create = kfs_create,
    .mknod = kfs_mknod,
    .mkdir = kfs_mkdir,
    .symlink = kfs_symlink,
    .link = kfs_link,
    .unlink = kfs_remove,
    .rmdir = kfs_remove,
    .rename = kfs_rename,
    .permission = kfs_permission,
    .getattr = kfs_getattr,
    .setattr = kfs_setattr,
    .listxattr = kfs_listxattr,
};
