"""An area's vitals as Prometheus metrics."""

import time
from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client.metrics_core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from area_agent.limits.alarms import ALARM_KINDS
from area_agent.operations.vitals import LATENCY_BOUNDS_S, Vitals
from state_estimators.protocol import Quality

Family = type[CounterMetricFamily] | type[GaugeMetricFamily]


class AreaCollector(Collector):
    def __init__(self, vitals: Vitals) -> None:
        self._vitals = vitals

    def collect(self) -> Iterator[Metric]:
        vitals, now = self._vitals, time.monotonic()
        last, counter, gauge = vitals.last, CounterMetricFamily, GaugeMetricFamily
        yield self._single(counter, "frames", "Frames published.", vitals.frames)
        yield self._single(counter, "deadline_misses", "Frames published late.", vitals.deadline_misses)
        yield self._single(counter, "rejected_measurements", "Measurements found bad.", vitals.rejected_total)
        yield self._single(gauge, "source_connected", "1 while a source is up.", vitals.source_connected)
        rejected = len({datum.channel for datum in last.bad_data}) if last else 0
        yield self._single(gauge, "rejected_channels", "Channels found bad in the last frame.", rejected)
        yield self._single(gauge, "silent_pmus", "PMUs with no values of late.", len(vitals.silent_pmus))

        ages = {n.name: now - (n.heard_at or vitals.started_at) for n in vitals.agent.neighbours.values()}
        yield self._labelled(gauge, "neighbour_age_seconds", "Since its last message.", "neighbour", ages)
        buses = {q.name.lower(): vitals.buses(q) for q in Quality}
        yield self._labelled(gauge, "buses", "Buses in the last frame.", "quality", buses)
        hertz = {str(island): value for island, value in enumerate(last.island_hertz if last else ())}
        yield self._labelled(gauge, "frequency_hertz", "Of each island, largest first.", "island", hertz)
        alarms = {str(kind): vitals.agent.limits.standing.counts.get(kind, 0) for kind in ALARM_KINDS}
        yield self._labelled(gauge, "alarms", "Limit alarms that stand.", "kind", alarms)
        yield self._labelled(counter, "events", "Events raised.", "kind", dict(vitals.event_counts))
        yield self._labelled(
            counter, "dropped", "Frames, messages and rows let go.", "reason", vitals.dropped()
        )

        latency = HistogramMetricFamily(
            "gridhorizon_latency_seconds", "From a frame's arrival to its estimate.", labels=["area"]
        )
        buckets = zip([*map(str, LATENCY_BOUNDS_S), "+Inf"], accumulate(vitals.latency_counts), strict=True)
        latency.add_metric([vitals.agent.name], list(buckets), vitals.latency_sum_s)
        yield latency

        if (worker := vitals.worker) and vitals.agent.calibrates:
            jobs = SummaryMetricFamily(
                "gridhorizon_slow_loop_seconds", "From handing a job over to its result.", labels=["area"]
            )
            jobs.add_metric([vitals.agent.name], worker.jobs, worker.seconds)
            yield jobs
            yield self._single(counter, "slow_loop_failures", "Jobs that gave no result.", worker.failures)
            age_s = now - (vitals.calibrated_at or vitals.started_at)
            yield self._single(gauge, "calibration_age_seconds", "Since the slow loop last learnt.", age_s)

        if scada := vitals.scada:
            yield self._single(gauge, "scada_connected", "1 while SCADA can be read.", scada.is_connected)
            yield self._single(gauge, "scada_age_seconds", "Since the last good SCADA value.", scada.age_s)
            values = {"good": scada.values, "bad": scada.withdrawn}
            yield self._labelled(counter, "scada_values", "SCADA values read.", "quality", values)
            yield self._single(counter, "scada_files_skipped", "Scan files refused.", scada.skipped_files)
            yield self._single(counter, "scada_reader_restarts", "Times that it failed.", scada.restarts)

    def _single(self, family: Family, name: str, meaning: str, value: float) -> Metric:
        metric = family(f"gridhorizon_{name}", meaning, labels=["area"])
        metric.add_metric([self._vitals.agent.name], value)
        return metric

    def _labelled(
        self, family: Family, name: str, meaning: str, label: str, values: Mapping[str, float]
    ) -> Metric:
        metric = family(f"gridhorizon_{name}", meaning, labels=["area", label])
        for key, value in values.items():
            metric.add_metric([self._vitals.agent.name, key], value)
        return metric
