#include "common/rpc/census.h"

#include "common/base/strings.h"
#include "common/rpc/round.h"

namespace kestrelfs::rpc {
namespace {

// A later release answers, whatever its part in its group.
bool IsOfFirstRelease(const absl::Status& answer) {
  return ErrorNumber(answer) == ENOSYS ||
         answer.message().find("has no primary here") != absl::string_view::npos;
}

void Record(const absl::Status& answer, Respondent& respondent) {
  respondent.status = answer;
  if (!IsOfFirstRelease(answer)) return;
  respondent.status = absl::OkStatus();
  respondent.process.set_release("0.1.0");
  respondent.process.set_format(1);
}

void AddReplicas(Respondent::Role role, uint32_t number, const v1::ClusterMap::Group& group,
                 const std::string& alone, std::vector<Respondent>& all) {
  for (const v1::ClusterMap::Replica& replica : group.replicas())
    all.push_back({role, number, replica.address()});
  if (group.replicas().empty()) all.push_back({role, number, alone});
}

}  // namespace

std::string Respondent::Name() const {
  return Cat(role == Role::kCoordinator ? "the coordinator"
                                        : Cat(role == Role::kMNode ? "mnode " : "store ", number),
             " at ", Printable(address));
}

std::vector<Respondent> Census::Take(const v1::ClusterMap& map, const std::string& coordinator,
                                     bool with_clients, Duration patience) {
  using enum Respondent::Role;
  std::vector<Respondent> all;
  AddReplicas(kCoordinator, 0, map.coordinator(), coordinator, all);
  for (int group = 0; group < map.groups_size(); ++group)
    AddReplicas(kMNode, group, map.groups(group), map.groups(group).primary(), all);

  v1::Op op;
  op.mutable_about()->set_with_clients(with_clients);
  Round round;
  auto earlier = std::exchange(channels_, {});
  for (const Respondent& server : all) {
    std::shared_ptr<Channel>& channel = channels_[server.Name()];
    if (channel == nullptr) channel = earlier[server.Name()];
    Target target{server.address, kCoordinatorMethod, credentials_, map.volume()};
    if (server.role == kMNode) {
      target.method = kMNodeMethod;
      target.group = server.number;
    }
    if (channel == nullptr) channel = std::make_shared<Channel>(connector_, std::move(target));
    round.Add(*channel, op);
  }
  const std::vector<ResultPtr> results = round.Run(connector_.scheduler().Now() + patience);
  for (size_t i = 0; i < results.size(); ++i) {
    all[i].process = results[i]->process();
    Record(StatusOf(*results[i]), all[i]);
  }

  all.reserve(all.size() + map.stores_size());
  std::vector<BlobJob> jobs;
  for (const v1::ClusterMap::Store& store : map.stores()) {
    all.push_back({kStore, store.id(), store.address()});
    jobs.push_back(
        {.store = store.id(), .size = with_clients ? 1U : 0U, .process = &all.back().process});
  }
  blobs_.Run(BlobVerb::kAbout, PointersTo(jobs), map, patience);
  for (size_t i = 0; i < jobs.size(); ++i) Record(jobs[i].status, all[results.size() + i]);
  return all;
}

}  // namespace kestrelfs::rpc
