#include "frontends/gateway/key_walk.h"

#include "common/base/path.h"
#include "frontends/gateway/listing.h"
#include "frontends/gateway/names.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

// The state of one WalkKeys call, whose arguments it borrows.
class KeyWalker {
 public:
  using Visit = std::function<bool(const std::string&, const FileInfo*)>;

  KeyWalker(const Client& client, const std::string& bucket, const KeyQuery& query,
            const Visit& visit)
      : client_(client), bucket_(bucket), query_(query), visit_(visit) {}

  absl::Status Run() {
    const std::string top = query_.prefix.substr(0, query_.prefix.rfind('/') + 1);
    if (top.empty()) return Walk(top);
    const absl::StatusOr<std::string> path = ObjectPath(bucket_, top);
    if (!path.ok()) return absl::OkStatus();
    const absl::StatusOr<FileInfo> info = client_.Lstat(*path);
    if (!info.ok() || !info->is_directory())
      return IsAbsent(info.status()) ? absl::OkStatus() : info.status();
    return Enter(top, *info);
  }

 private:
  std::string GroupOf(const std::string& key) const {
    return CommonPrefixOf(key, query_.prefix, query_.delimiter);
  }

  void Emit(const std::string& key, const FileInfo& info) {
    const std::string group = GroupOf(key);
    const std::string& shown = group.empty() ? key : group;
    if (done_ || shown <= query_.after || shown == last_ || !key.starts_with(query_.prefix)) return;
    done_ = !visit_(last_ = shown, group.empty() ? &info : nullptr);
  }

  // `key` ends in a slash.
  absl::Status Enter(const std::string& key, const FileInfo& info) {
    if (done_ || (key < query_.after && !query_.after.starts_with(key))) return absl::OkStatus();
    const bool grouped = !GroupOf(key).empty();
    if (grouped || info.content_tag == kMarkerTag) Emit(key, info);
    return grouped || key.size() >= kMaxObjectKeyBytes ? absl::OkStatus() : Walk(key);
  }

  // The entries up to `start` whose keys may yet follow it: itself, and each directory whose name
  // it continues with a byte that is below the slash.
  absl::StatusOr<std::vector<DirEntry>> EntriesUpTo(const std::string& above,
                                                    const std::string& start) const {
    std::vector<std::string> paths;
    for (size_t size = 1; size <= start.size(); ++size) {
      const std::string name = start.substr(0, size);
      if ((size == start.size() || static_cast<unsigned char>(start[size]) < '/') &&
          CheckName(name).ok())
        paths.push_back(Cat(bucket_, "/", above, name));
    }
    const std::vector<absl::StatusOr<FileInfo>> infos =
        client_.StatMany(paths, {.follow_symlinks = false});
    std::vector<DirEntry> entries;
    for (size_t i = 0; i < paths.size(); ++i) {
      if (IsAbsent(infos[i].status())) continue;
      KFS_RETURN_IF_ERROR(infos[i].status());
      entries.push_back({.name = std::string(LastName(paths[i])), .info = *infos[i]});
    }
    return entries;
  }

  absl::Status Walk(const std::string& above) {
    auto part_here = [&](const std::string& text) {
      return text.starts_with(above)
                 ? text.substr(above.size(),
                               std::min(text.find('/', above.size()) - above.size(), kMaxNameBytes))
                 : "";
    };
    const std::string wanted = part_here(query_.prefix);
    DirCursor cursor{std::max(wanted, part_here(query_.after))};
    KFS_ASSIGN_OR_RETURN(std::vector<DirEntry> page, EntriesUpTo(above, cursor.after));
    // Directories whose turn is to come. Each one's name starts with that of the one before it, so
    // the last sorts first.
    std::vector<std::pair<std::string, FileInfo>> waiting;
    auto enter_those_before = [&](const std::string* key) {
      for (; !waiting.empty() && (key == nullptr || waiting.back().first < *key);
           waiting.pop_back())
        KFS_RETURN_IF_ERROR(Enter(waiting.back().first, waiting.back().second));
      return absl::OkStatus();
    };
    for (bool past = false; !done_;) {
      for (const DirEntry& entry : page) {
        past |= entry.name > wanted && !entry.name.starts_with(wanted);
        if (past || done_) break;
        if (!entry.info || !entry.name.starts_with(wanted)) continue;
        const std::string key = above + entry.name;
        KFS_RETURN_IF_ERROR(enter_those_before(&key));
        if (entry.info->is_directory()) waiting.emplace_back(key + '/', *entry.info);
        if (entry.info->is_file() && key.size() <= kMaxObjectKeyBytes) Emit(key, *entry.info);
      }
      if (past || cursor.done || done_) break;
      absl::StatusOr<std::vector<DirEntry>> next = client_.ReadDirPage(
          Cat(bucket_, "/", above), cursor,
          {.with_info = true, .page_size = query_.page_size + query_.page_size / 4});
      if (IsAbsent(next.status()) || ErrnoOf(next.status()) == ESTALE) break;  // Removed meanwhile.
      KFS_ASSIGN_OR_RETURN(page, std::move(next));
    }
    return enter_those_before(nullptr);
  }

  const Client& client_;
  const std::string& bucket_;
  const KeyQuery& query_;
  const Visit& visit_;
  std::string last_;
  bool done_ = false;
};

}  // namespace

absl::Status WalkKeys(const Client& client, const std::string& bucket, const KeyQuery& query,
                      const std::function<bool(const std::string& key, const FileInfo*)>& visit) {
  return KeyWalker(client, bucket, query, visit).Run();
}

}  // namespace kestrelfs::gateway
