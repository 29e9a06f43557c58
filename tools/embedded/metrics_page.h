#ifndef KESTRELFS_TOOLS_EMBEDDED_METRICS_PAGE_H_
#define KESTRELFS_TOOLS_EMBEDDED_METRICS_PAGE_H_

#include "common/base/metrics.h"
#include "common/http/server.h"

namespace kestrelfs::embedded {

// /metrics in Prometheus's text format, and /health, which is 200 or else 503 with the cause.
void AnswerScrape(Metrics& metrics, http::Exchange& exchange);

}  // namespace kestrelfs::embedded

#endif  // KESTRELFS_TOOLS_EMBEDDED_METRICS_PAGE_H_
