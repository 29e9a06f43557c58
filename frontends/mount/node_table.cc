#include "frontends/mount/node_table.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"

namespace kestrelfs::mount {

namespace {

NodeRef RefIn(const FileInfo& info) { return info.ref.value_or(NodeRef{info.inode}); }

// The name that a path ends at, once its dots are taken into account.
std::string_view FinalName(std::string_view path) {
  for (int above = 0; !LastName(path).empty(); path = ParentPath(path)) {
    const std::string_view name = LastName(path);
    if (name == "..") ++above;
    if (name != "." && name != ".." && above-- == 0) return name;
  }
  return {};
}

}  // namespace

NodeTable::NodeTable() {
  nodes_[kRootId] = {.info = {.inode = kRootId}, .references = UINT64_MAX / 2};
}

NodeTable::Node* NodeTable::Find(uint64_t id) {
  const auto found = nodes_.find(id & ~kByPath);
  return found == nodes_.end() ? nullptr : &found->second;
}

const NodeTable::Node* NodeTable::Find(uint64_t id) const {
  return const_cast<NodeTable*>(this)->Find(id);
}

void NodeTable::Unindex(const Node& node) {
  NodeRef ref = RefIn(node.info);
  const auto found = by_name_.find(Name{ref.parent, std::move(ref.name)});
  if (found != by_name_.end() && found->second == ref.inode) by_name_.erase(found);
}

void NodeTable::NoteUnindexed(uint64_t directory) {
  if (Node* node = Find(directory)) node->has_unindexed_names = true;
}

void NodeTable::Outdate(Node& node) {
  if (node.outdated == node.named) return;
  node.outdated = node.named;
  node.superseded = Instant::max();
  ++node.old_names;
}

void NodeTable::Adopt(Node& node, const FileInfo& info, Instant fetched) {
  if (info.version < node.info.version) return;  // A reply that another has overtaken.
  if (info.nlink == 0 && node.named > node.outdated) Outdate(node);
  if (node.info.ref != info.ref) {
    if (node.info.ref && HasLinks(info)) {
      AddLink(node, {*node.info.ref, node.named});  // The name stays, as a stub.
    } else {
      Outdate(node);
    }
    if (node.info.ref) NoteUnindexed(node.info.ref->parent);
    if (node.info.ref) node.moved = Now();
    Unindex(node);
    NodeRef ref = RefIn(info);
    if (info.nlink > 0) by_name_[{ref.parent, std::move(ref.name)}] = info.inode;
  }
  // A directory's entries change without its version, so an overlapping fetch may lack one.
  const bool overlapped = info.is_directory() && fetched < node.changed;
  node.info = info;
  node.fetched = overlapped ? Instant() : fetched;
}

void NodeTable::Remember(const FileInfo& info, Instant fetched, std::string_view path) {
  const MutexLock lock(mutex_);
  Node& node = nodes_[info.inode];
  ++node.references;
  node.displaced = false;
  if (!path.empty()) node.path = path;
  Adopt(node, info, fetched);
  node.named = Now();
  // The kernel gives a directory one name only.
  if (info.is_directory()) node.superseded = std::min(node.superseded, node.named);
}

void NodeTable::RememberLink(const NodeRef& link) {
  const MutexLock lock(mutex_);
  if (Node* node = Find(link.inode)) AddLink(*node, {link, Now()});
}

void NodeTable::AddLink(Node& node, Link link) {
  NoteUnindexed(link.ref.parent);
  std::vector<Link>& links = links_[link.ref.inode];
  std::erase_if(links, [&](const Link& old) {
    return old.ref.parent == link.ref.parent && old.ref.name == link.ref.name;
  });
  links.push_back(std::move(link));
  if (links.size() <= kMaxRouteLinks) return;
  node.outdated = std::max(node.outdated, links.front().named);  // It can no longer be checked.
  links.erase(links.begin());
}

void NodeTable::RememberTarget(uint64_t id, std::string_view target) {
  const MutexLock lock(mutex_);
  if (Find(id) != nullptr && targets_.emplace(id, FinalName(target)).second)
    by_target_.emplace(FinalName(target), id);
}

void NodeTable::Forget(uint64_t id, uint64_t count) {
  const MutexLock lock(mutex_);
  Node* const node = Find(id);
  if (node == nullptr) return;
  node->references -= std::min(count, node->references);
  if (node->references > 0) return;
  Unindex(*node);
  links_.erase(id);
  if (auto target = targets_.extract(id)) by_target_.erase({std::move(target.mapped()), id});
  nodes_.erase(id & ~kByPath);
}

void NodeTable::Update(const FileInfo& info, Instant fetched) {
  const MutexLock lock(mutex_);
  if (Node* node = Find(info.inode)) Adopt(*node, info, fetched);
}

NodeRef NodeTable::RefOf(uint64_t id) const {
  const MutexLock lock(mutex_);
  const Node* const node = Find(id);
  return node == nullptr ? NodeRef{id & ~kByPath} : RefIn(node->info);
}

std::optional<FileInfo> NodeTable::LastSeen(uint64_t id) const {
  const MutexLock lock(mutex_);
  const Node* const node = Find(id);
  return node == nullptr ? std::nullopt : std::optional(node->info);
}

uint64_t NodeTable::ChildOf(uint64_t directory, const std::string& name) const {
  const MutexLock lock(mutex_);
  const auto found = by_name_.find(Name{directory & ~kByPath, name});
  return found == by_name_.end() ? 0 : found->second;
}

bool NodeTable::MayHold(uint64_t directory, const std::string& name) const {
  const MutexLock lock(mutex_);
  const Node* const node = Find(directory);
  return node == nullptr || node->has_unindexed_names ||
         by_name_.contains(Name{directory & ~kByPath, name});
}

std::string NodeTable::PathOf(uint64_t id) const {
  const MutexLock lock(mutex_);
  std::string path = "/";
  for (const Node* node = Find(id); node != nullptr && path.size() < kMaxPathBytes;) {
    if (node->info.inode == kRootId || !node->path.empty()) return node->path + path;
    const NodeRef ref = RefIn(node->info);
    path = Cat("/", ref.name, path);
    node = Find(ref.parent);
  }
  return "";
}

std::optional<NodeTable::Cached> NodeTable::InfoOf(uint64_t id, Instant since) const {
  const MutexLock lock(mutex_);
  const Node* const node = Find(id);
  if (node == nullptr || node->fetched == Instant() || node->fetched <= since) return std::nullopt;
  return Cached{node->info, node->fetched - since};
}

void NodeTable::Expire(uint64_t id) {
  const MutexLock lock(mutex_);
  if (Node* node = Find(id)) {
    node->fetched = {};
    node->changed = Now();
  }
}

void NodeTable::NoteChild(uint64_t directory, const FileInfo& child) {
  const MutexLock lock(mutex_);
  Node* const node = Find(directory);
  if (node == nullptr) return;
  node->changed = Now();
  node->info.mtime_ns = node->info.ctime_ns = std::max(node->info.ctime_ns, child.ctime_ns);
  // A fetch during the mkdir may already have counted it.
  if (child.is_directory()) node->fetched = {};
}

void NodeTable::Move(uint64_t directory, const std::string& name, uint64_t new_directory,
                     const std::string& new_name) {
  Unname(new_directory, new_name);
  const MutexLock lock(mutex_);
  const auto moved = by_name_.extract(Name{directory & ~kByPath, name});
  Node* const node = moved ? Find(moved.mapped()) : nullptr;
  if (node == nullptr) return;
  node->info.ref = {node->info.inode, new_directory & ~kByPath, new_name, RefIn(node->info).grant};
  ++node->info.version;
  node->fetched = {};
  node->path.clear();
  by_name_[{new_directory & ~kByPath, new_name}] = node->info.inode;
}

void NodeTable::Unname(uint64_t directory, const std::string& name) {
  const MutexLock lock(mutex_);
  const auto removed = by_name_.extract(Name{directory & ~kByPath, name});
  if (Node* node = removed ? Find(removed.mapped()) : nullptr) {
    node->displaced = true;
    node->named = {};
    node->fetched = {};
  }
}

bool NodeTable::HasMoved(const FileInfo& found, Instant since) const {
  const MutexLock lock(mutex_);
  const Node* const node = Find(found.inode);
  return node != nullptr &&
         (found.nlink == 0 || found.ref != node->info.ref || node->moved > since);
}

bool NodeTable::MarkDisplaced(uint64_t id) {
  const MutexLock lock(mutex_);
  Node* const node = Find(id);
  return node != nullptr && !std::exchange(node->displaced, true);
}

void NodeTable::MarkOutdated(uint64_t id) {
  const MutexLock lock(mutex_);
  if (Node* node = Find(id)) Outdate(*node);
  links_.erase(id);
}

void NodeTable::CountOpens(uint64_t id, int change) {
  const MutexLock lock(mutex_);
  if (Node* node = Find(id)) node->opens += change;
}

bool NodeTable::IsOpen(uint64_t id) const {
  const MutexLock lock(mutex_);
  const Node* const node = Find(id);
  return node != nullptr && node->opens > 0;
}

bool NodeTable::SwapCachedVersion(uint64_t id, uint64_t version) {
  const MutexLock lock(mutex_);
  Node* const node = Find(id);
  return node != nullptr && std::exchange(node->cached_version, version) == version;
}

void NodeTable::CountWriters(uint64_t id, int change) {
  const MutexLock lock(mutex_);
  if (Node* node = Find(id)) {
    node->writers += change;
    node->changed = Now();
  }
}

bool NodeTable::WasShown(const FileInfo& info) const {
  const MutexLock lock(mutex_);
  const Node* const node = Find(info.inode);
  return node != nullptr && node->info.version == info.version && node->fetched != Instant();
}

bool NodeTable::IsCurrent(uint64_t directory, const FileInfo& entry, Instant listed) const {
  const MutexLock lock(mutex_);
  const Node* const parent = Find(directory);
  if (parent == nullptr || parent->changed > listed) return false;
  const Node* const node = Find(entry.inode);
  return node == nullptr ||
         (node->writers == 0 && node->changed <= listed && node->info.version <= entry.version);
}

}  // namespace kestrelfs::mount
