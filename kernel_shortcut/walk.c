// The path walk. A name in the daemon's portal is a letter and then a whole path: 'o' if an open
// will follow, and otherwise 's'. In the path a slash is '|', and '\' goes before a '|' or a '\'.
// The servers follow no symlink on such a path, and answer ELOOP.

#include "kestrelfs.h"

#define KFS_LONGEST_FUSE_NAME 1024

// The kernel uses a directory several times in one system call, and the first check serves them
// all.
#define KFS_CHECK_JIFFIES 2

// Encodes as many whole components as fit, and returns the rest of the path.
static const char* kfs_encode(const char* path, char* name, size_t* length) {
  const char* rest = path;
  size_t used = 1;

  for (; used <= KFS_LONGEST_FUSE_NAME; ++path) {
    if (*path == '/' || *path == '\0') {
      rest = path;
      *length = used;
    }
    if (*path == '\0') break;
    if (*path == '|' || *path == '\\') name[used++] = '\\';
    name[used++] = *path == '/' ? '|' : *path;
  }
  return rest;
}

// Takes over the reference to `parent`.
static struct dentry* kfs_step(struct dentry* parent, const char* name, size_t length) {
  struct dentry* child;

  if (d_is_dir(parent)) {
    child = kfs_lookup_existing(parent, name, length);
  } else {
    child = ERR_PTR(d_is_symlink(parent) ? -ELOOP : -ENOTDIR);
  }
  dput(parent);
  return child;
}

static struct dentry* kfs_find(struct dentry* dentry, char purpose) {
  char* const buffer = kmalloc(PATH_MAX + KFS_LONGEST_FUSE_NAME + 2, GFP_KERNEL);
  char* name;
  const char* rest;
  struct dentry* lower;
  size_t length = 0;

  if (!buffer) return ERR_PTR(-ENOMEM);
  name = buffer + PATH_MAX;
  rest = dentry_path_raw(dentry, buffer, PATH_MAX);
  if (IS_ERR(rest)) {
    kfree(buffer);
    return ERR_CAST(rest);
  }
  name[0] = purpose;
  rest = kfs_encode(rest, name, &length);
  lower = kfs_step(dget(kfs_mount_of(dentry->d_sb)->lower->mnt_root), name, length);
  for (; *rest != '\0' && !IS_ERR(lower); rest += length) {
    length = strcspn(++rest, "/");
    lower = kfs_step(lower, rest, length);
  }
  kfree(buffer);
  // A placeholder stood for a symlink. ESTALE makes the kernel walk again, with LOOKUP_REVAL.
  return lower == ERR_PTR(-ELOOP) ? ERR_PTR(-ESTALE) : lower;
}

static void kfs_adopt(struct inode* directory, struct dentry* lower) {
  struct kfs_inode* const own = kfs_inode_of(directory);
  const struct cred* caller = get_current_cred();
  struct dentry* reference = dget(lower);

  kfs_copy_attributes(directory, d_inode(lower));
  spin_lock(&directory->i_lock);
  if (!own->lower) own->revealed_by = current;
  swap(own->lower, reference);
  swap(own->checked_for, caller);
  own->checked_at = jiffies;
  spin_unlock(&directory->i_lock);
  dput(reference);
  put_cred(caller);
}

struct dentry* kfs_lower(struct dentry* dentry) {
  struct inode* const inode = d_inode(dentry);
  struct kfs_inode* const own = kfs_inode_of(inode);
  struct dentry* lower = NULL;

  if (!S_ISDIR(inode->i_mode)) return dget(own->lower);
  spin_lock(&inode->i_lock);
  if (d_unlinked(dentry) || (own->checked_for == current_cred() &&
                             time_before(jiffies, own->checked_at + KFS_CHECK_JIFFIES))) {
    lower = dget(own->lower);
  }
  spin_unlock(&inode->i_lock);
  if (lower) return lower;
  if (d_unlinked(dentry)) return ERR_PTR(-ENOENT);

  lower = kfs_find(dentry, 's');
  if (IS_ERR(lower)) return lower;
  if (!d_is_dir(lower)) {
    dput(lower);
    return ERR_PTR(-ESTALE);
  }
  kfs_adopt(inode, lower);
  return lower;
}

static bool kfs_passing_through(unsigned int flags) {
  return (flags & (LOOKUP_PARENT | LOOKUP_REVAL)) == LOOKUP_PARENT;
}

static char kfs_purpose(unsigned int flags) {
  const unsigned int others = LOOKUP_PARENT | LOOKUP_DIRECTORY | LOOKUP_CREATE;

  return (flags & (LOOKUP_OPEN | others)) == LOOKUP_OPEN ? 'o' : 's';
}

// fs.protected_symlinks, _regular and _fifos judge another user's file by the mode and owner that
// its directory had before the lookup. If those were a placeholder's, the walk must start again.
static int kfs_guard(struct dentry* dentry, struct dentry* lower, unsigned int flags) {
  const bool judged = d_is_symlink(lower) || (flags & LOOKUP_CREATE);
  struct dentry* parent;
  struct kfs_inode* own;
  int error = 0;

  if (!judged || (flags & LOOKUP_EXCL) || uid_eq(d_inode(lower)->i_uid, current_fsuid())) return 0;
  parent = dget_parent(dentry);
  own = kfs_inode_of(d_inode(parent));
  if (!READ_ONCE(own->lower)) {
    lower = kfs_lower(parent);
    error = PTR_ERR_OR_ZERO(lower);
    if (!error) dput(lower);
  }
  if (cmpxchg(&own->revealed_by, current, NULL) == current && !(flags & LOOKUP_REVAL))
    error = -ESTALE;
  dput(parent);
  return error;
}

// mkdir and its like walk again only if the making fails, and not the lookup. The making will meet
// the same ESTALE.
static bool kfs_seems_absent(const struct dentry* lower, unsigned int flags) {
  return lower == ERR_PTR(-ENOENT) ||
         (lower == ERR_PTR(-ESTALE) && (flags & (LOOKUP_EXCL | LOOKUP_REVAL)) == LOOKUP_EXCL);
}

struct dentry* kfs_lookup(struct inode* directory, struct dentry* dentry, unsigned int flags) {
  struct super_block* const sb = directory->i_sb;
  struct dentry* lower;
  struct inode* inode;

  if (dentry->d_name.len > NAME_MAX) return ERR_PTR(-ENAMETOOLONG);
  if (kfs_passing_through(flags)) return d_splice_alias(kfs_new_placeholder(sb), dentry);
  lower = kfs_find(dentry, kfs_purpose(flags));
  if (kfs_seems_absent(lower, flags)) return d_splice_alias(NULL, dentry);
  if (IS_ERR(lower)) return lower;
  if (d_is_dir(lower)) {
    inode = kfs_new_placeholder(sb);
    if (!IS_ERR(inode)) kfs_adopt(inode, lower);
  } else {
    const int error = kfs_guard(dentry, lower, flags);

    inode = error ? ERR_PTR(error) : kfs_inode_for(sb, lower);
  }
  dput(lower);
  return d_splice_alias(inode, dentry);
}

int kfs_revalidate(struct dentry* dentry, unsigned int flags) {
  struct inode* const inode = d_inode_rcu(dentry);
  struct dentry* lower;
  int valid;

  // No later lookup would check the way to a file system that is mounted here.
  if (inode && S_ISDIR(inode->i_mode) && kfs_passing_through(flags) && !d_mountpoint(dentry))
    return 1;
  if (flags & LOOKUP_RCU) return -ECHILD;
  if (!inode) return 0;
  lower = kfs_find(dentry, kfs_purpose(flags));
  if (kfs_seems_absent(lower, flags)) return 0;
  if (IS_ERR(lower)) return PTR_ERR(lower);
  if (S_ISDIR(inode->i_mode)) {
    valid = d_is_dir(lower);
    if (valid) kfs_adopt(inode, lower);
  } else {
    valid = d_inode(lower) == d_inode(kfs_inode_of(inode)->lower);
    if (valid) {
      kfs_copy_attributes(inode, d_inode(lower));
      valid = kfs_guard(dentry, lower, flags) ?: 1;
    }
  }
  dput(lower);
  return valid;
}

// A directory's dentry spares a request, and a symlink's a second walk.
static int kfs_is_not_worth_keeping(const struct dentry* dentry) {
  return !d_is_dir(dentry) && !d_is_symlink(dentry);
}

const struct dentry_operations kfs_dentry_operations = {
    .d_revalidate = kfs_revalidate_operation,
    .d_delete = kfs_is_not_worth_keeping,
};
