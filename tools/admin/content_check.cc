#include "tools/admin/content_check.h"

#include <algorithm>
#include <map>
#include <memory>
#include <vector>

#include "common/base/checksum.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/copies.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "libfs/file/content_io.h"

namespace kestrelfs::libfs {

namespace {

std::string_view LayoutProblem(const v1::Inode& inode) {
  const v1::Content& content = inode.content();
  if (Crc32c(content.head()) != content.head_crc()) return "the data fails its checksum";
  uint64_t end = 0;
  for (const v1::Extent& extent : content.extents()) {
    const v1::Blob& blob = extent.blob();
    if (extent.offset() < end) return "its extents overlap";
    if (blob.stores().empty() != rules::IsLinked(blob) || blob.size() > kMaxBlobBytes ||
        uint64_t{extent.blob_offset()} + extent.length() > blob.size()) {
      return "an extent lies outside its blob";
    }
    end = extent.offset() + extent.length();
  }
  return std::max<uint64_t>(end, content.head().size()) > inode.size() ? "it has data past its end"
                                                                       : "";
}

bool ReplaceCopy(Transport& transport, const v1::Blob& blob, uint32_t store, char* scratch) {
  rpc::BlobJob job{.store = blob.stores(0),
                   .id = rules::IdOf(blob),
                   .size = blob.size(),
                   .length = blob.size(),
                   .into = scratch,
                   .from = scratch,
                   .source = &blob};
  transport.Load({&job, 1});
  if (!job.status.ok()) return false;
  job.store = store;
  transport.Transfer(rpc::BlobVerb::kReplace, {&job, 1});
  return job.status.ok();
}

// Has the data nodes ask whether the objects of linked files are still the same.
absl::Status CheckLinks(Transport& transport, const v1::Records& page, absl::Status& outage,
                        std::map<const v1::Entry*, std::string>& damaged,
                        std::map<const v1::Entry*, std::string>& out_of_reach) {
  std::vector<rpc::BlobJob> jobs;
  std::vector<const v1::Entry*> owners;
  for (const v1::Entry& entry : page.entries()) {
    // All links of a file are to one object, unless a client of its own has made them.
    std::pair<std::string, std::string> last;
    for (const v1::Extent& extent : entry.inode().content().extents()) {
      if (!rules::IsLinked(extent.blob())) continue;
      const v1::Link link = rules::ParseLink(extent.blob().link()).value_or(v1::Link());
      const std::pair object(link.bucket() + '/' + link.key(), link.etag());
      if (std::exchange(last, object) == object) continue;
      jobs.push_back({.id = rules::IdOf(extent.blob()), .source = &extent.blob()});
      owners.push_back(&entry);
    }
  }
  const bool tried = outage.ok();
  if (tried) transport.ThroughCache(rpc::BlobVerb::kProbeLinked, rpc::PointersTo(jobs));
  for (size_t i = 0; i < jobs.size(); ++i) {
    if (jobs[i].transient) outage.Update(jobs[i].status);
    if (ErrorNumber(outage) == EINTR) return outage;
    if (!tried || jobs[i].transient) {
      out_of_reach.emplace(owners[i], Cat("its object was not checked: ", outage.message()));
    } else if (!jobs[i].status.ok()) {
      damaged.emplace(owners[i], jobs[i].status.message());
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status CheckContents(Transport& transport, const v1::Records& page,
                           const FsckOptions& options, const std::set<uint32_t>& down,
                           std::set<uint32_t>& skipped, absl::Status& link_outage,
                           absl::FunctionRef<void(const v1::Key&, std::string, Verdict)> report) {
  // Each read is verified as it arrives, so all of them can land in the same place.
  const auto scratch = std::make_unique_for_overwrite<char[]>(kMaxBlobBytes);
  const rpc::ViewPtr view = transport.known_view();
  const v1::ClusterMap& map = view->map();
  const std::vector<uint32_t> avoided(down.begin(), down.end());
  std::map<const v1::Entry*, std::string> damaged;
  std::map<const v1::Entry*, std::string> repaired;
  std::map<const v1::Entry*, std::string> out_of_reach;
  std::vector<rpc::BlobJob> jobs;
  std::vector<const v1::Entry*> owners;
  for (const v1::Entry& entry : page.entries()) {
    if (const std::string_view problem = LayoutProblem(entry.inode()); !problem.empty()) {
      report(entry.key(), std::string(problem), Verdict::kDamaged);
      continue;
    }
    for (const v1::Extent& extent : entry.inode().content().extents()) {
      if (rules::IsLinked(extent.blob())) continue;
      if (const int copies = rules::CountCopies(map, extent.blob());
          copies < rules::WantedCopies(map))
        out_of_reach.emplace(
            &entry, Cat("part of it has ", copies, " of ", rules::WantedCopies(map), " copies"));
      std::vector<uint32_t> stores(extent.blob().stores().begin(), extent.blob().stores().end());
      if (!map.storage().empty()) stores = {rules::CacheFor(map, extent.blob(), avoided)};
      const size_t earlier = jobs.size();
      for (const uint32_t store : stores) {
        const v1::ClusterMap::Store* const place = rules::FindStore(map, store);
        if (place == nullptr || place->state() == v1::ClusterMap::Store::LOST) continue;
        if (place->state() == v1::ClusterMap::Store::DOWN || down.contains(store)) {
          skipped.insert(store);
          continue;
        }
        jobs.push_back({.store = store,
                        .id = rules::IdOf(extent.blob()),
                        .size = extent.blob().size(),
                        .offset = extent.blob_offset(),
                        .length = extent.length(),
                        .into = scratch.get(),
                        .source = &extent.blob()});
        owners.push_back(&entry);
      }
      if (jobs.size() > earlier) continue;
      if (std::ranges::none_of(stores,
                               [&](uint32_t id) { return rules::FindStore(map, id) != nullptr; })) {
        damaged.emplace(&entry, "part of it is only on data nodes that have been removed");
      } else {
        out_of_reach.emplace(&entry, "part of it is only on data nodes that are down");
      }
    }
  }
  // One data node at a time, or their reads would overwrite each other's.
  const rpc::BlobVerb read = map.storage().empty() ? rpc::BlobVerb::kGet : rpc::BlobVerb::kReload;
  std::map<uint32_t, std::vector<size_t>> by_store;
  for (size_t i = 0; i < jobs.size(); ++i) by_store[jobs[i].store].push_back(i);
  for (const auto& [store, indices] : by_store) {
    std::vector<rpc::BlobJob> share;
    for (const size_t i : indices) share.push_back(jobs[i]);
    transport.Transfer(options.read_data ? read : rpc::BlobVerb::kProbe, share);
    KFS_RETURN_IF_ERROR(OutageOf(share));
    for (size_t i = 0; i < share.size(); ++i) {
      const v1::Blob& blob = *share[i].source;
      absl::Status status =
          ErrorNumber(share[i].status) == ENOENT ? MissingBlob() : share[i].status;
      if (status.ok() && share[i].size != blob.size())
        status = Error(EIO, "a blob has the wrong size");
      if (!status.ok() && map.copies() > 1) status = Annotate(status, "one copy");
      if (status.ok()) continue;
      const bool replaced = options.repair && ReplaceCopy(transport, blob, store, scratch.get());
      (replaced ? repaired : damaged)
          .insert_or_assign(owners[indices[i]], std::string(status.message()));
    }
  }
  KFS_RETURN_IF_ERROR(CheckLinks(transport, page, link_outage, damaged, out_of_reach));
  for (const auto& [entry, problem] : out_of_reach) {
    if (!damaged.contains(entry)) report(entry->key(), problem, Verdict::kOutOfReach);
  }
  for (const auto& [entry, problem] : damaged) report(entry->key(), problem, Verdict::kDamaged);
  for (const auto& [entry, problem] : repaired) report(entry->key(), problem, Verdict::kRepaired);
  return absl::OkStatus();
}

}  // namespace kestrelfs::libfs
