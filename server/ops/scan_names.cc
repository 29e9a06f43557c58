#include <algorithm>
#include <set>

#include "absl/container/flat_hash_map.h"
#include "common/base/limits.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

// A name that is frequent overall repeats from directory to directory, and so within each page.
absl::Status ScanNames(OpContext& context) {
  constexpr size_t kNamesPerPage = 128;
  v1::Records& page = *context.result().mutable_records();
  absl::flat_hash_map<std::string_view, uint64_t> counts;
  // What was placed for its load is left out, or the balancer would make up for it.
  const Placement& placement = context.view().placement();
  std::set<std::string_view> placed;
  for (const v1::Exception& exception : context.view().map().exceptions()) {
    if (exception.by_policy()) placed.insert(exception.name());
  }
  size_t seen = 0;
  context.shard().txn().Scan(kEntries, context.op().scan().cursor(),
                             [&](std::string_view key, std::string_view) {
                               if (seen++ == kMaxScanRecords) {
                                 page.set_cursor(key.data(), key.size());
                                 return false;
                               }
                               const KeyView place = KeyView::Decode(key);
                               if (placement.PinOf(place.parent) || placed.contains(place.name))
                                 return true;
                               page.set_visited(page.visited() + 1);
                               ++counts[place.name];
                               return true;
                             });
  auto report = [&](std::string_view name, uint64_t count) {
    v1::Records::NameCount& added = *page.add_names();
    added.set_name(name.data(), name.size());
    added.set_count(count);
  };
  for (const v1::Exception& exception : context.view().map().exceptions()) {
    if (const auto found = counts.extract(exception.name())) report(found.key(), found.mapped());
  }
  std::vector<std::pair<uint64_t, std::string_view>> repeated;
  for (const auto& [name, count] : counts) {
    if (count > 1) repeated.emplace_back(count, name);
  }
  std::sort(repeated.rbegin(), repeated.rend());
  repeated.resize(std::min(repeated.size(), kNamesPerPage));
  for (const auto& [count, name] : repeated) report(name, count);
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
