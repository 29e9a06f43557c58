#include "server/exec/observe.h"

#include "server/stats/load_collector.h"
#include "server/stats/tracer.h"

namespace kestrelfs::server {

namespace {

// Nothing for a run that is to be repeated, or that has come to no name.
std::optional<v1::Event::Kind> KindOfRun(const OpSpec& spec, OpContext& context, const Task& task,
                                         int error) {
  const v1::Op& op = context.op();
  if (task.need == Task::Need::kForward) return v1::Event::FORWARD;
  if (task.need != Task::Need::kNothing || op.list().survey() || op.has_rename() ||
      !context.shard().txn().status().ok())
    return std::nullopt;
  if (op.has_list())
    return error == 0 && context.result().listing().directory() < kSnapshotsId
               ? std::optional(v1::Event::LIST)
               : std::nullopt;
  if (!context.claimed()) return std::nullopt;
  if (error != 0) return error == ENOENT ? v1::Event::MISS : v1::Event::STAT;
  if (!spec.writes) return op.has_open() ? v1::Event::READ : v1::Event::STAT;
  if (op.has_mkdir()) return v1::Event::MKDIR;
  if (op.has_unlink()) return v1::Event::REMOVE;
  return op.has_set_attr() ? v1::Event::SET_ATTR : v1::Event::WRITE;
}

}  // namespace

absl::Status RunObserved(const OpSpec& spec, const OpParts& parts, const Clock& clock,
                         OpContext& context, const Task& task) {
  LoadCollector& collector = *parts.collector;
  Tracer& tracer = *parts.tracer;
  const uint64_t lot = collector.DrawLot();
  const bool sampled = collector.Wants(lot);
  if (!sampled && !tracer.recording()) return spec.run(context, parts);

  const Instant start = clock.Now();
  absl::Status status = spec.run(context, parts);
  const Duration spent = clock.Now() - start;
  const std::optional<v1::Event::Kind> kind = KindOfRun(spec, context, task, ErrorNumber(status));
  if (!kind) return status;
  const v1::Listing& listing = context.result().listing();
  const Observation seen{
      .kind = *kind,
      .key = context.claimed().value_or(KeyView{listing.directory(), ""}),
      .nanos = static_cast<uint32_t>(std::min<int64_t>(spent.count(), UINT32_MAX)),
      .items = static_cast<uint32_t>(listing.items_size()),
      .whole = listing.whole()};
  if (sampled) collector.Add(lot, seen);

  // Of the pages of one listing, only one is traced.
  const bool repeats =
      *kind == v1::Event::LIST &&
      (!context.op().list().after().empty() ||
       (!listing.whole() && listing.directory() % context.view().groups() != context.group()));
  if (tracer.recording() && *kind != v1::Event::FORWARD && !repeats) {
    v1::Event event;
    seen.Describe(event);
    if (*kind == v1::Event::MKDIR) event.set_inode_id(context.inode().id());
    tracer.Add(std::move(event));
  }
  return status;
}

}  // namespace kestrelfs::server
