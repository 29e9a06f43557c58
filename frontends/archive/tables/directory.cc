#include "frontends/archive/tables/directory.h"

#include <sys/stat.h>

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "frontends/archive/tables/pieces.h"

namespace kestrelfs::archive::live {

namespace {

size_t BytesOfName(const std::string& name) { return 32 + name.size(); }

size_t BytesOfInode(const Entry& inode) {
  size_t bytes =
      128 + 80 * inode.pieces().size() + inode.link_target().size() + inode.content_tag().size();
  for (const Entry::Xattr& xattr : inode.xattrs())
    bytes += 16 + xattr.name().size() + xattr.value().size();
  return bytes;
}

}  // namespace

void Directory::Apply(const Edit& edit, std::vector<Pack>* freed) {
  if (edit.parent() != 0) parent_ = edit.parent();
  for (const std::string& name : edit.removed_names())
    bytes_ -= names_.erase(name) * BytesOfName(name);
  for (const Edit::Name& name : edit.names()) {
    const size_t before = names_.size();
    names_.insert_or_assign(names_.end(), name.name(),
                            Target{name.inode(), name.home(), name.type()});
    bytes_ += (names_.size() - before) * BytesOfName(name.name());
  }
  for (const Entry& change : edit.inodes()) {
    const auto [place, added] = inodes_.try_emplace(change.inode());
    bytes_ -= added ? 0 : BytesOfInode(place->second);
    UpdateInode(place->second, change, freed);
    bytes_ += BytesOfInode(place->second);
  }
  for (const auto* const gone : {&edit.moved_inodes(), &edit.deleted_inodes()}) {
    for (const uint64_t inode : *gone) {
      auto node = inodes_.extract(inode);
      if (node.empty()) continue;
      bytes_ -= BytesOfInode(node.mapped());
      if (gone == &edit.deleted_inodes()) UpdateInode(node.mapped(), Entry(), freed);
    }
  }
  for (const Edit::Call& call : edit.calls()) {
    if (calls_.emplace(call.token(), call.inode()).second) tokens_.push_back(call.token());
  }
  for (; tokens_.size() > kMaxRememberedCalls; tokens_.pop_front()) calls_.erase(tokens_.front());
}

Edit Directory::Save() const {
  Edit edit;
  edit.set_directory(id_);
  edit.set_parent(parent_);
  for (const auto& [text, target] : names_) {
    Edit::Name& name = *edit.add_names();
    name.set_name(text);
    name.set_inode(target.inode);
    name.set_type(target.type);
    name.set_home(target.home);
  }
  for (const auto& [id, inode] : inodes_) *edit.add_inodes() = inode;
  for (const uint64_t token : tokens_) {
    Edit::Call& call = *edit.add_calls();
    call.set_token(token);
    call.set_inode(calls_.at(token));
  }
  return edit;
}

const Directory::Target* Directory::FindName(std::string_view name) const {
  const auto found = names_.find(name);
  return found == names_.end() ? nullptr : &found->second;
}

const Entry* Directory::FindInode(uint64_t inode) const {
  const auto found = inodes_.find(inode);
  return found == inodes_.end() ? nullptr : &found->second;
}

std::optional<uint64_t> Directory::FindCall(uint64_t token) const {
  const auto found = calls_.find(token);
  return found == calls_.end() ? std::nullopt : std::optional(found->second);
}

bool Directory::removed() const {
  const Entry* const own = FindInode(id_);
  return own == nullptr || own->links() == 0;
}

bool IsSound(const Edit& edit) {
  return std::ranges::all_of(edit.names(),
                             [](const Edit::Name& name) {
                               return CheckName(name.name()).ok() &&
                                      S_ISDIR(name.type()) == (name.home() == name.inode());
                             }) &&
         std::ranges::all_of(edit.inodes(), HasSoundPieces);
}

}  // namespace kestrelfs::archive::live
