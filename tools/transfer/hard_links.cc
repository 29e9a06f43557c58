#include "tools/transfer/hard_links.h"

#include "common/base/path.h"

namespace kestrelfs::transfer {

std::vector<absl::StatusOr<bool>> StoreHardLinks(const libfs::TreeClient& tree,
                                                 std::span<const Item> links) {
  std::vector<absl::StatusOr<bool>> outcomes(links.size(), false);
  auto original_of = [&](size_t i) { return JoinPath(tree.top(), links[i].entry.original); };
  std::vector<std::string> paths;
  for (size_t i = 0; i < links.size(); ++i)
    paths.insert(paths.end(), {original_of(i), links[i].path});
  const auto infos = tree.client().StatMany(paths, {.follow_symlinks = false});

  std::vector<size_t> in_the_way;
  paths.clear();
  for (size_t i = 0; i < links.size(); ++i) {
    const absl::StatusOr<FileInfo>& wanted = infos[2 * i];
    const absl::StatusOr<FileInfo>& old = infos[2 * i + 1];
    if (!wanted.ok()) {
      outcomes[i] = wanted.status();
    } else if (old.ok() && old->inode == wanted->inode) {
      outcomes[i] = true;
    } else if (old.ok()) {
      in_the_way.push_back(i);
      paths.push_back(links[i].path);
    }
  }
  auto note = [&](const std::vector<size_t>& indices, const std::vector<absl::Status>& statuses) {
    for (size_t i = 0; i < indices.size(); ++i) {
      if (!statuses[i].ok()) outcomes[indices[i]] = statuses[i];
    }
  };
  note(in_the_way, tree.UnlinkMany(paths));

  std::vector<size_t> missing;
  std::vector<std::string> originals;
  paths.clear();
  for (size_t i = 0; i < links.size(); ++i) {
    if (outcomes[i].value_or(true)) continue;
    missing.push_back(i);
    originals.push_back(original_of(i));
    paths.push_back(links[i].path);
  }
  note(missing, tree.LinkMany(originals, paths));
  return outcomes;
}

}  // namespace kestrelfs::transfer
