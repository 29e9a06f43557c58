#include "libfs/namespace/tree_client.h"

#include <algorithm>
#include <map>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "libfs/namespace/anchors.h"
#include "libfs/namespace/client_list.h"
#include "libfs/namespace/file_info.h"

namespace kestrelfs::libfs {

namespace {

// The links to one file take turns at the coordinator, and must all be made within one timeout.
constexpr size_t kLinkWindow = 256;

absl::Status OutcomeOf(const absl::Status& status) { return status; }

template <typename Value>
absl::Status OutcomeOf(const absl::StatusOr<Value>& value) {
  return value.status();
}

template <typename Result, typename Call>
Result CallAnchored(const Client& client, Anchors& anchors, std::string_view path, Call call) {
  KFS_ASSIGN_OR_RETURN(const Anchors::Route route, anchors.Find(path));
  if (!route.anchor) return call(client, path);
  Result result = call(*client.At(*route.anchor), route.rest);
  if (!result.ok()) return Anchors::AsFor(path, result.status());
  return result;
}

}  // namespace

TreeClient::TreeClient(const Client& client, std::string top)
    : client_(client),
      top_(std::move(top)),
      anchors_(std::make_unique<Anchors>(*client.context_, top_)) {}

TreeClient::~TreeClient() = default;

template <typename Result, typename Call>
std::vector<Result> TreeClient::ByAnchor(Paths paths, Call call) const {
  struct Share {
    std::optional<NodeRef> anchor;
    std::vector<std::string> rests;
    std::vector<size_t> indices;
  };
  std::vector<Result> results(paths.size());
  std::map<uint64_t, Share> shares;
  for (size_t i = 0; i < paths.size(); ++i) {
    const absl::StatusOr<Anchors::Route> route = anchors_->Find(paths[i]);
    if (!route.ok()) {
      results[i] = route.status();
      continue;
    }
    Share& share = shares[route->anchor ? route->anchor->inode : 0];
    share.anchor = route->anchor;
    share.rests.emplace_back(route->rest);
    share.indices.push_back(i);
  }
  for (const auto& [inode, share] : shares) {
    const std::unique_ptr<Client> anchored = share.anchor ? client_.At(*share.anchor) : nullptr;
    std::vector<Result> some = call(anchored ? *anchored : client_, share.rests, share.indices);
    for (size_t i = 0; i < some.size(); ++i) {
      if (anchored && !some[i].ok())
        some[i] = Anchors::AsFor(paths[share.indices[i]], OutcomeOf(some[i]));
      results[share.indices[i]] = std::move(some[i]);
    }
  }
  return results;
}

absl::StatusOr<std::vector<DirEntry>> TreeClient::ReadDir(std::string_view path) const {
  return CallAnchored<absl::StatusOr<std::vector<DirEntry>>>(
      client_, *anchors_, path,
      [](const Client& client, std::string_view rest) { return client.ReadDir(rest); });
}

absl::Status TreeClient::WalkSorted(uint64_t inode, const ListOptions& options, SortedVisitor visit,
                                    uint32_t levels) const {
  return libfs::WalkSorted(*client_.context_, top_, inode, options, visit, levels);
}

absl::Status TreeClient::ListMany(std::span<const Directory> directories,
                                  const ListOptions& options, PartVisitor visit) const {
  return libfs::ListMany(*client_.context_, *anchors_, directories, options, visit);
}

absl::Status TreeClient::MeasureDirectories(SizeVisitor visit) const {
  return libfs::MeasureDirectories(*client_.context_, top_, visit);
}

std::vector<absl::StatusOr<FileInfo>> TreeClient::StatMany(Paths paths,
                                                           const StatOptions& options) const {
  return ByAnchor<absl::StatusOr<FileInfo>>(
      paths, [&](const Client& client, Paths rests, std::span<const size_t>) {
        return client.StatMany(rests, options);
      });
}

std::vector<absl::StatusOr<Buffer>> TreeClient::ReadMany(Paths paths) const {
  return ByAnchor<absl::StatusOr<Buffer>>(
      paths, [](const Client& client, Paths rests, std::span<const size_t>) {
        return client.ReadMany(rests);
      });
}

std::vector<absl::StatusOr<std::string>> TreeClient::ReadLinkMany(Paths paths) const {
  std::vector<absl::StatusOr<std::string>> targets(paths.size());
  const std::vector<absl::Status> statuses = anchors_->RunMany(
      paths, Anchors::To::kOwner,
      [](v1::Op& op, size_t) { op.mutable_stat()->set_no_follow(true); },
      [&](const v1::Result& result, size_t i) {
        targets[i] = result.inode().link_target();
        if (!S_ISLNK(result.inode().mode())) targets[i] = Anchors::AsFor(paths[i], Error(EINVAL));
      });
  for (size_t i = 0; i < paths.size(); ++i) {
    if (!statuses[i].ok()) targets[i] = statuses[i];
  }
  return targets;
}

std::vector<absl::StatusOr<std::vector<Xattr>>> TreeClient::GetXattrsMany(Paths paths) const {
  // One element for each attribute.
  std::vector<size_t> owners;
  std::vector<std::string> owners_paths;
  std::vector<Xattr> xattrs;
  const std::vector<absl::Status> listed = anchors_->RunMany(
      paths, Anchors::To::kOwner,
      [](v1::Op& op, size_t) {
        op.mutable_stat()->set_no_follow(true);
        op.mutable_stat()->set_list_xattrs(true);
      },
      [&](const v1::Result& result, size_t i) {
        for (const v1::Xattr& xattr : result.xattrs()) {
          owners.push_back(i);
          owners_paths.push_back(paths[i]);
          xattrs.push_back({xattr.name()});
        }
      });
  const std::vector<absl::Status> read = anchors_->RunMany(
      owners_paths, Anchors::To::kOwner,
      [&](v1::Op& op, size_t i) {
        op.mutable_stat()->set_no_follow(true);
        op.mutable_stat()->set_xattr(xattrs[i].name);
      },
      [&](const v1::Result& result, size_t i) {
        if (!result.xattrs().empty()) xattrs[i].value = result.xattrs(0).value();
      });

  std::vector<absl::StatusOr<std::vector<Xattr>>> all(paths.size(), std::vector<Xattr>());
  for (size_t i = 0; i < paths.size(); ++i) {
    if (!listed[i].ok()) all[i] = listed[i];
  }
  for (size_t i = 0; i < xattrs.size(); ++i) {
    absl::StatusOr<std::vector<Xattr>>& own = all[owners[i]];
    if (!own.ok() || ErrorNumber(read[i]) == ENODATA) continue;  // It was removed meanwhile.
    own->push_back(std::move(xattrs[i]));
    if (!read[i].ok()) own = read[i];
  }
  return all;
}

std::vector<absl::StatusOr<FileInfo>> TreeClient::FindReadable(Paths paths) const {
  std::vector<absl::StatusOr<FileInfo>> infos(paths.size());
  const std::vector<absl::Status> statuses = anchors_->RunMany(
      paths, Anchors::To::kOwner, [](v1::Op& op, size_t) { op.mutable_open()->set_read(true); },
      [&](const v1::Result& result, size_t i) {
        infos[i] = InfoOf(result.inode());
        infos[i]->ref = RefOf(result);
      });
  for (size_t i = 0; i < paths.size(); ++i) {
    if (!statuses[i].ok()) infos[i] = statuses[i];
  }
  return infos;
}

absl::StatusOr<std::unique_ptr<File>> TreeClient::Open(std::string_view path) const {
  return CallAnchored<absl::StatusOr<std::unique_ptr<File>>>(
      client_, *anchors_, path, [](const Client& client, std::string_view rest) {
        return client.Open(rest, O_RDONLY | O_NOFOLLOW | kOpenToKeep);
      });
}

template <typename Item>
std::vector<absl::Status> TreeClient::StoreMany(
    std::span<const Item> items,
    std::vector<absl::Status> (Client::*store)(std::span<const Item>) const) const {
  std::vector<std::string> paths;
  paths.reserve(items.size());
  for (const Item& item : items) paths.emplace_back(item.path);
  return ByAnchor<absl::Status>(
      paths, [&](const Client& client, Paths rests, std::span<const size_t> indices) {
        std::vector<Item> share;
        share.reserve(rests.size());
        for (size_t i = 0; i < rests.size(); ++i)
          share.emplace_back(items[indices[i]]).path = rests[i];
        return (client.*store)(share);
      });
}

std::vector<absl::Status> TreeClient::WriteMany(std::span<const WriteItem> items) const {
  return StoreMany(items, &Client::WriteMany);
}

std::vector<absl::Status> TreeClient::CloneMany(std::span<const CloneItem> items) const {
  return StoreMany(items, &Client::CloneMany);
}

absl::StatusOr<std::unique_ptr<AtomicWriter>> TreeClient::OpenAtomic(
    std::string_view path, const WriteOptions& options) const {
  return CallAnchored<absl::StatusOr<std::unique_ptr<AtomicWriter>>>(
      client_, *anchors_, path, [&](const Client& client, std::string_view rest) {
        return client.OpenAtomic(rest, options);
      });
}

std::vector<absl::Status> TreeClient::MkdirMany(Paths paths,
                                                std::span<const uint32_t> modes) const {
  const uint32_t umask = client_.context_->Umask();
  return anchors_->RunMany(paths, Anchors::To::kOwner, [&](v1::Op& op, size_t i) {
    op.mutable_mkdir()->mutable_mode()->set_permissions(modes[i]);
    op.mutable_mkdir()->mutable_mode()->set_umask(umask);
  });
}

std::vector<absl::Status> TreeClient::SymlinkMany(Paths targets, Paths paths) const {
  return anchors_->RunMany(paths, Anchors::To::kOwner, [&](v1::Op& op, size_t i) {
    op.mutable_symlink()->set_target(Bounded(targets[i]));
  });
}

std::vector<absl::Status> TreeClient::SetXattrMany(Paths paths,
                                                   std::span<const Xattr* const> xattrs) const {
  return anchors_->RunMany(paths, Anchors::To::kOwner, [&](v1::Op& op, size_t i) {
    op.mutable_set_attr()->set_no_follow(true);
    v1::SetAttrOp::XattrChange& change = *op.mutable_set_attr()->mutable_xattr();
    change.set_name(Bounded(xattrs[i]->name));
    change.set_value(xattrs[i]->value.substr(0, kMaxXattrValueBytes + 1));
  });
}

std::vector<absl::Status> TreeClient::LinkMany(Paths originals, Paths paths) const {
  const Context& context = *client_.context_;
  std::vector<absl::Status> statuses;
  while (statuses.size() < paths.size()) {
    Batch batch(context);
    for (size_t i = statuses.size(); i < paths.size() && batch.size() < kLinkWindow; ++i) {
      v1::LinkOp& link = *batch.AddForCoordinator(originals[i]).mutable_link();
      link.set_new_path(Bounded(paths[i]));
      if (context.base()) SetHandle(*context.base(), *link.mutable_new_base());
    }
    batch.Run();
    for (size_t i = 0; i < batch.size(); ++i) statuses.push_back(batch.status(i));
    if (const absl::Status outage = batch.Outage(); !outage.ok())
      statuses.resize(paths.size(), outage);
  }
  return statuses;
}

std::vector<absl::Status> TreeClient::SetAttributesMany(
    Paths paths, std::span<const AttributeChange> changes) const {
  return ByAnchor<absl::Status>(
      paths, [&](const Client& client, Paths rests, std::span<const size_t> indices) {
        std::vector<AttributeChange> share;
        for (const size_t index : indices) share.push_back(changes[index]);
        return client.SetAttributesMany(rests, share);
      });
}

std::vector<absl::Status> TreeClient::UnlinkMany(Paths paths) const {
  return anchors_->RunMany(paths, Anchors::To::kOwner,
                           [](v1::Op& op, size_t) { op.mutable_unlink(); });
}

std::vector<absl::Status> TreeClient::RmdirMany(Paths paths) const {
  return anchors_->RunMany(paths, Anchors::To::kCoordinator,
                           [](v1::Op& op, size_t) { op.mutable_rmdir(); });
}

}  // namespace kestrelfs::libfs
