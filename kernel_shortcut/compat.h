// All that differs between kernels. Kbuild defines each KFS_HAS_ name from the kernel's headers,
// and the version beside it is the mainline release that brought the change.
#ifndef KESTRELFS_KERNEL_SHORTCUT_COMPAT_H_
#define KESTRELFS_KERNEL_SHORTCUT_COMPAT_H_

#include <linux/fs.h>
#include <linux/magic.h>
#include <linux/mount.h>
#include <linux/namei.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/slab.h>
#include <linux/user_namespace.h>
#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 14, 0)
#error "The KestrelFS shortcut needs Linux 5.14 or later."
#endif

// A mount's mapping of user ids. The lower mount has none.
#ifdef KFS_HAS_MNT_IDMAP  // 6.3
typedef struct mnt_idmap kfs_idmap;
#define KFS_NO_IDMAP (&nop_mnt_idmap)
#else
typedef struct user_namespace kfs_idmap;
#define KFS_NO_IDMAP (&init_user_ns)
#endif

// Superblocks, inodes and files.

#ifndef FUSE_SUPER_MAGIC  // 5.17
#define FUSE_SUPER_MAGIC 0x65735546
#endif

#ifndef KFS_HAS_ALLOC_INODE_SB  // 5.18
#define alloc_inode_sb(sb, cache, flags) kmem_cache_alloc(cache, flags)
#endif

#ifndef KFS_HAS_COPY_SPLICE_READ  // 6.5
#define copy_splice_read generic_file_splice_read
#endif

#ifndef KFS_HAS_SET_DEFAULT_D_OP  // 6.17
#define set_default_d_op(sb, operations) ((sb)->s_d_op = (operations))
#endif

#ifndef KFS_HAS_VFS_MMAP  // 6.17
#define vfs_mmap call_mmap
#endif

#ifndef KFS_HAS_INODE_JUST_DROP  // 6.18
#define inode_just_drop generic_delete_inode
#endif

#ifndef KFS_HAS_INODE_STATE_READ  // 6.19
#define inode_state_read_once(inode) READ_ONCE((inode)->i_state)
#endif

// The caller holds f_lock.
static inline void kfs_set_file_flags(struct file* file, unsigned int flags) {
  file->f_flags = flags;
#ifdef KFS_HAS_F_IOCB_FLAGS  // 6.0
  file->f_iocb_flags = iocb_flags(file);
#endif
}

// Calls on the lower file system. Both lookups check that the caller may search `parent`.

// The caller has locked `parent`. The result may be negative.
static inline struct dentry* kfs_lookup_locked(struct dentry* parent, const struct qstr* name) {
#ifdef KFS_HAS_LOOKUP_BY_QSTR  // 6.16
  struct qstr copy = QSTR_INIT(name->name, name->len);

  return lookup_one(KFS_NO_IDMAP, &copy, parent);
#else
  return lookup_one_len(name->name, parent, name->len);
#endif
}

static inline struct dentry* kfs_lookup_existing(struct dentry* parent, const char* name,
                                                 size_t length) {
#ifdef KFS_HAS_LOOKUP_BY_QSTR
  struct qstr whole = QSTR_INIT(name, length);

  return lookup_one_positive_unlocked(KFS_NO_IDMAP, &whole, parent);
#else
  return lookup_positive_unlocked(name, parent, length);
#endif
}

// Gives vfs_mkdir, vfs_mknod, vfs_symlink or vfs_rmdir the arguments that only some kernels take.
#ifdef KFS_HAS_DIRECTORY_DELEGATIONS  // 6.19
#define KFS_CHANGE_DIRECTORY(call, ...) call(KFS_NO_IDMAP, __VA_ARGS__, NULL)
#else
#define KFS_CHANGE_DIRECTORY(call, ...) call(KFS_NO_IDMAP, __VA_ARGS__)
#endif

static inline int kfs_vfs_create(struct inode* directory, struct dentry* child, umode_t mode,
                                 bool exclusive) {
#ifdef KFS_HAS_DIRECTORY_DELEGATIONS
  return vfs_create(KFS_NO_IDMAP, child, mode, NULL);
#else
  return vfs_create(KFS_NO_IDMAP, directory, child, mode, exclusive);
#endif
}

// The caller keeps its reference to `child` and its lock on `directory`, whatever happens.
static inline int kfs_vfs_mkdir(struct inode* directory, struct dentry* child, umode_t mode) {
#ifdef KFS_HAS_MKDIR_DENTRY  // 6.15
  // This takes over a reference, and gives one back unless it fails.
  struct dentry* const made = KFS_CHANGE_DIRECTORY(vfs_mkdir, directory, dget(child), mode);

  if (!IS_ERR(made)) dput(made);
#ifdef KFS_HAS_START_RENAMING  // 6.19, since when a failure also unlocks.
  if (IS_ERR(made)) inode_lock_nested(directory, I_MUTEX_PARENT);
#endif
  return PTR_ERR_OR_ZERO(made);
#else
  return KFS_CHANGE_DIRECTORY(vfs_mkdir, directory, child, mode);
#endif
}

static inline void kfs_set_parents(struct renamedata* names, struct dentry* from,
                                   struct dentry* to) {
#if defined(KFS_HAS_RENAME_ONE_IDMAP)  // 6.18
  names->mnt_idmap = KFS_NO_IDMAP;
#elif defined(KFS_HAS_MNT_IDMAP)
  names->old_mnt_idmap = names->new_mnt_idmap = KFS_NO_IDMAP;
#else
  names->old_mnt_userns = names->new_mnt_userns = KFS_NO_IDMAP;
#endif
#ifdef KFS_HAS_RENAME_PARENTS  // 6.17
  names->old_parent = from;
  names->new_parent = to;
#else
  names->old_dir = d_inode(from);
  names->new_dir = d_inode(to);
#endif
}

// kfs_vfs_rename locks both directories, looks both names up, and renames.
#ifdef KFS_HAS_START_RENAMING
static inline int kfs_vfs_rename(struct dentry* from, const struct qstr* old_name,
                                 struct dentry* to, const struct qstr* new_name,
                                 unsigned int flags) {
  struct renamedata names = {.flags = flags};
  struct qstr old_copy = QSTR_INIT(old_name->name, old_name->len);
  struct qstr new_copy = QSTR_INIT(new_name->name, new_name->len);
  int error;

  kfs_set_parents(&names, from, to);
  error = start_renaming(&names, 0, &old_copy, &new_copy);
  if (error) return error;
  error = vfs_rename(&names);
  end_renaming(&names);
  return error;
}
#else
static inline int kfs_rename_locked(struct renamedata* names, const struct dentry* trap) {
  if (IS_ERR(names->old_dentry)) return PTR_ERR(names->old_dentry);
  if (IS_ERR(names->new_dentry)) return PTR_ERR(names->new_dentry);
  if (d_is_negative(names->old_dentry)) return -ENOENT;
  if (names->old_dentry == trap) return -EINVAL;
  if (names->new_dentry == trap) return -ENOTEMPTY;
  return vfs_rename(names);
}

static inline int kfs_vfs_rename(struct dentry* from, const struct qstr* old_name,
                                 struct dentry* to, const struct qstr* new_name,
                                 unsigned int flags) {
  struct renamedata names = {.flags = flags};
  const struct dentry* const trap = lock_rename(from, to);
  int error;

  if (IS_ERR(trap)) return PTR_ERR(trap);  // 6.8
  kfs_set_parents(&names, from, to);
  names.old_dentry = kfs_lookup_locked(from, old_name);
  names.new_dentry = kfs_lookup_locked(to, new_name);
  error = kfs_rename_locked(&names, trap);
  if (!IS_ERR(names.old_dentry)) dput(names.old_dentry);
  if (!IS_ERR(names.new_dentry)) dput(names.new_dentry);
  unlock_rename(from, to);
  return error;
}
#endif

// The module's operations, each with the signature that this kernel calls.

struct dentry* kfs_lower(struct dentry* dentry);
int kfs_revalidate(struct dentry* dentry, unsigned int flags);
int kfs_mkdir(kfs_idmap* idmap, struct inode* directory, struct dentry* dentry, umode_t mode);
int kfs_create(kfs_idmap* idmap, struct inode* directory, struct dentry* dentry, umode_t mode,
               bool exclusive);

#ifdef KFS_HAS_REVALIDATE_BY_NAME  // 6.14
static inline int kfs_revalidate_operation(struct inode* directory, const struct qstr* name,
                                           struct dentry* dentry, unsigned int flags) {
  return kfs_revalidate(dentry, flags);
}
#else
#define kfs_revalidate_operation kfs_revalidate
#endif

#ifdef KFS_HAS_MKDIR_DENTRY
static inline struct dentry* kfs_mkdir_operation(kfs_idmap* idmap, struct inode* directory,
                                                 struct dentry* dentry, umode_t mode) {
  return ERR_PTR(kfs_mkdir(idmap, directory, dentry, mode));  // Null stands for `dentry`.
}
#else
#define kfs_mkdir_operation kfs_mkdir
#endif

#ifdef KFS_HAS_CREATE_WITHOUT_EXCL  // 7.3
// An exclusive call that loses a race then also looks again, and gets its EEXIST from that.
static inline int kfs_create_operation(kfs_idmap* idmap, struct inode* directory,
                                       struct dentry* dentry, umode_t mode) {
  return kfs_create(idmap, directory, dentry, mode, false);
}
#else
#define kfs_create_operation kfs_create
#endif

// ACLs have operations of their own. Older kernels pass them as extended attributes.
#ifdef KFS_HAS_VFS_GET_ACL  // 6.2
static inline struct posix_acl* kfs_get_acl(kfs_idmap* idmap, struct dentry* dentry, int type) {
  struct dentry* const lower = kfs_lower(dentry);
  struct posix_acl* acl;

  if (IS_ERR(lower)) return ERR_CAST(lower);
  acl = vfs_get_acl(KFS_NO_IDMAP, lower, posix_acl_xattr_name(type));
  dput(lower);
  return acl;
}

static inline int kfs_set_acl(kfs_idmap* idmap, struct dentry* dentry, struct posix_acl* acl,
                              int type) {
  struct dentry* const lower = kfs_lower(dentry);
  const char* const name = posix_acl_xattr_name(type);
  int error;

  if (IS_ERR(lower)) return PTR_ERR(lower);
  error =
      acl ? vfs_set_acl(KFS_NO_IDMAP, lower, name, acl) : vfs_remove_acl(KFS_NO_IDMAP, lower, name);
  dput(lower);
  return error;
}

#define KFS_ACL_OPERATIONS .get_acl = kfs_get_acl, .set_acl = kfs_set_acl
#else
#define KFS_ACL_OPERATIONS .set_acl = NULL
#endif

#endif  // KESTRELFS_KERNEL_SHORTCUT_COMPAT_H_
