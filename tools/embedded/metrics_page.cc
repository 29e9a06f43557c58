#include "tools/embedded/metrics_page.h"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <map>

#include "common/base/strings.h"

namespace kestrelfs::embedded {

namespace {

std::string MetricsText(const MetricsReport& report) {
  using enum MetricsReport::Sample::Kind;
  std::map<std::string, prometheus::MetricFamily> by_name;
  for (const MetricsReport::Sample& sample : report.samples) {
    prometheus::MetricFamily& family = by_name[sample.name];
    family.name = Cat("kestrelfs_", sample.name);
    family.help = sample.help;
    family.type = sample.kind == kCounter ? prometheus::MetricType::Counter
                  : sample.kind == kGauge ? prometheus::MetricType::Gauge
                                          : prometheus::MetricType::Histogram;
    prometheus::ClientMetric& metric = family.metric.emplace_back();
    for (const auto& [name, value] : sample.labels) metric.label.push_back({name, value});
    metric.counter.value = metric.gauge.value = metric.histogram.sample_sum = sample.value;
    for (const auto& [bound, count] : sample.buckets) {
      metric.histogram.bucket.push_back({count, bound});
      metric.histogram.sample_count = count;
    }
  }
  std::vector<prometheus::MetricFamily> families;
  families.reserve(by_name.size());
  for (auto& [name, family] : by_name) families.push_back(std::move(family));
  return prometheus::TextSerializer().Serialize(families);
}

}  // namespace

void AnswerScrape(Metrics& metrics, http::Exchange& exchange) {
  const http::Request& request = exchange.request();
  const http::Headers text = {{"Content-Type", "text/plain; version=0.0.4; charset=utf-8"}};
  const std::string path = request.target.substr(0, request.target.find('?'));
  if (path != "/metrics" && path != "/health" && path != "/healthz")
    return exchange.Respond(404, text, "there are /metrics and /health\n");
  if (request.method != "GET" && request.method != "HEAD")
    return exchange.Respond(405, {{"Allow", "GET, HEAD"}});
  MetricsReport report = metrics.Collect();
  const bool healthy = report.health.ok();
  if (path != "/metrics")
    return exchange.Respond(healthy ? 200 : 503, text,
                            Cat(healthy ? "ok" : report.health.message(), "\n"));
  report.Gauge("healthy", "1 while /health answers 200", {}, healthy ? 1 : 0);
  exchange.Respond(200, text, MetricsText(report));
}

}  // namespace kestrelfs::embedded
