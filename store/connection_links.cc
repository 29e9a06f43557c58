// A connection's part for linked blobs.
#include <numeric>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/links.h"
#include "store/cache/links.h"
#include "store/connection.h"

namespace kestrelfs::store {

rpc::Task<int> Connection::ReceiveLinks() {
  link_bytes_.resize(sizeof(uint32_t));
  int error = co_await socket_.Receive(link_bytes_);
  if (error != 0) co_return error;
  const uint32_t length = Decoder(link_bytes_).U32();
  if (length > items_.size() * (sizeof(uint32_t) + kMaxLinkBytes))
    co_return co_await Refuse(EMSGSIZE);
  link_bytes_.resize(length);
  error = co_await socket_.Receive(link_bytes_);
  if (error != 0) co_return error;
  auto links = rpc::SplitLinks(link_bytes_, items_.size());
  if (!links) co_return co_await Refuse(EINVAL);
  links_ = *std::move(links);
  co_return 0;
}

rpc::Task<Connection::Filled> Connection::AskLinkFetcher(rpc::BlobVerb verb,
                                                         const std::vector<size_t>& items) {
  Filled filled(items.size());
  std::vector<LinkFetcher::Wanted> wanted;
  std::vector<size_t> owners;
  size_t bytes = 0;
  for (size_t i = 0; i < items.size(); ++i) {
    absl::StatusOr<v1::Link> link = rules::ParseLink(links_[items[i]]);
    if (link.ok() && rpc::Fetches(verb) && (bytes += link->size()) > kMaxFetchBytes)
      link = Error(EMSGSIZE, "the frame asks for too much");
    if (!link.ok()) {
      filled[i] = link.status();
      continue;
    }
    wanted.push_back({items_[items[i]].id, *std::move(link)});
    owners.push_back(i);
  }
  LinkFetcher& fetcher = *backend_.links->Open()->fetcher;
  const std::function<void(Done)> start = [&](Done done) {
    auto take = [&filled, &owners, done = std::move(done)](LinkFetcher::Results results) {
      for (size_t i = 0; i < results.size(); ++i) filled[owners[i]] = std::move(results[i]);
      done(absl::OkStatus());
    };
    rpc::Fetches(verb) ? fetcher.Fetch(wanted, take) : fetcher.Probe(wanted, take);
  };
  (co_await Await(start)).IgnoreError();
  co_return filled;
}

rpc::Task<int> Connection::ServeLinks(rpc::BlobVerb verb) {
  int error = co_await ReceiveLinks();
  if (error != 0) co_return error;
  const absl::StatusOr<Links::Parts> parts = backend_.links->Open();
  if (parts.ok() && rpc::Fetches(verb)) {
    error = co_await GetThroughCache(verb, *parts->cache);
  } else {
    std::vector<size_t> all(items_.size());
    std::iota(all.begin(), all.end(), 0);
    Filled probed(all.size(), Error(EBUSY, Cat("the cache: ", parts.status().message())));
    if (parts.ok()) probed = co_await AskLinkFetcher(verb, all);
    for (const absl::StatusOr<CachedBlob>& outcome : probed) AnswerForBucket(outcome.status());
    error = co_await SendAnswers();
  }
  links_.clear();
  std::string().swap(link_bytes_);  // An idle connection should not hold a long frame's.
  co_return error;
}

}  // namespace kestrelfs::store
