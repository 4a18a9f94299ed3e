//! A node's own metrics.

use std::fmt::Display;

use super::page::{MICROSECONDS, Page, pair};
use crate::context::NodeContext;
use crate::meters::{Histogram, Meter, StreamMeters, WorkerMeters};
use crate::service::Service;
use crate::support::Usage;
use crate::wire::Resources;

pub(super) fn render<S: Service>(context: &NodeContext<S>) -> Page {
    let (mut page, meters) = (Page::default(), &context.meters);
    page.node(context);
    page.resources(context.resources());
    let workers = meters.workers.iter().enumerate().map(|(i, each)| (i.to_string(), &**each));
    page.workers(&("worker", workers.collect()));
    let streams = meters.streams.iter().enumerate();
    let streams = streams.map(|(id, each)| (context.cluster.stream_name(id), &**each));
    page.streams(&("stream", streams.collect()));
    page
}

/// A label, and meters of one kind, each with its text for that.
type Labelled<'a, T> = (&'a str, Vec<(String, &'a T)>);

impl Page {
    fn node<S: Service>(&mut self, context: &NodeContext<S>) {
        let node = &context.meters.node;
        let healthy = u8::from(context.health().is_ok());
        self.add("psmr_healthy", "Whether /health answers 200.", healthy);
        let release = [(&context.catalog.program.release, 1)];
        self.add_labelled("psmr_build_info", "The release of psmr.", "release", release);
        if let Some(active) = context.versions.active.get() {
            let parts = [("format", active.format), ("service", active.service)];
            self.add_labelled("psmr_active_version", "The cluster's version.", "of", parts);
        }
        for (name, help, meter) in [
            ("psmr_checkpoints_total", "Checkpoints written.", &node.checkpoints),
            ("psmr_snapshots_fetched_total", "Snapshots taken on.", &node.snapshots_fetched),
            ("psmr_map_epoch", "How often partitions have been moved.", &node.map_epoch),
            ("psmr_digests_compared_total", "Digests compared with peers.", &node.digests_compared),
            ("psmr_replicas_differing", "Replicas with another state.", &node.replicas_differing),
            ("psmr_clock_faults_total", "How often the clock has gone wrong.", &node.clock_faults),
        ] {
            self.add(name, help, meter.get());
        }
        let dropped = super::LOG_LINES_DROPPED.load(std::sync::atomic::Ordering::Relaxed);
        self.add("psmr_log_lines_dropped_total", "Log lines that nobody read in time.", dropped);
        let offset = node.clock_error_us.get().cast_signed() as f64 / MICROSECONDS;
        self.add("psmr_clock_offset_seconds", "The clock less the cluster's time.", offset);
        if let Some(Usage { cpu_seconds, resident_bytes }) = Usage::of_this_process() {
            self.add("process_cpu_seconds_total", "Processor time used.", cpu_seconds);
            self.add("process_resident_memory_bytes", "Memory held.", resident_bytes);
        }
    }

    fn resources(&mut self, Resources { occupancy, disk, certificate, unusable_files }: Resources) {
        if let Some(it) = occupancy {
            self.add("psmr_used_bytes", "What the service holds.", it.used_bytes);
            self.add("psmr_limit_bytes", "What the service may hold.", it.limit_bytes);
            self.add("psmr_keys", "The store's keys, or the file system's inodes.", it.entries);
        }
        if let Some(it) = disk {
            self.add("psmr_folder_bytes", "What the data folder takes.", it.folder_bytes);
            self.add("psmr_disk_free_bytes", "Room left on its file system.", it.free_bytes);
            self.add("psmr_disk_size_bytes", "The size of that.", it.size_bytes);
        }
        if let Some(it) = certificate {
            let name = "psmr_certificate_expiry_timestamp_seconds";
            self.add(name, "When the node's certificate expires.", it.expires_s);
        }
        let help = "Files of certificates or a password that cannot be reloaded.";
        self.add("psmr_unusable_files", help, unusable_files.len());
    }

    fn workers(&mut self, all: &Labelled<'_, WorkerMeters>) {
        self.family("psmr_client_connections", "Native clients.", all, |it| it.clients.get());
        self.family("psmr_refused_connections_total", "Callers refused.", all, |it| {
            it.refusals.get()
        });
        self.family("psmr_logged_commands_total", "Commands executed from the log.", all, |it| {
            it.logged_commands.get()
        });
        self.family("psmr_unlogged_reads_total", "Reads executed outside the log.", all, |it| {
            it.unlogged_reads.get()
        });
        self.family(
            "psmr_panicked_reads_total",
            "Reads that the service panicked on.",
            all,
            |it| it.panicked_reads.get(),
        );
        self.family(
            "psmr_overwritten_reads_total",
            "Pieces of reads that met a write.",
            all,
            |it| it.overwritten_reads.get(),
        );
        self.family("psmr_parked_reads", "Reads that wait.", all, |it| it.parked_reads.get());
        self.family("psmr_fired_timers_total", "Timers fired.", all, |it| it.fired_timers.get());
        self.family("psmr_aborted_timers_total", "Timers that used undeclared state.", all, |it| {
            it.aborted_timers.get()
        });
        self.family("psmr_pieces_total", "Pieces of logged commands.", all, |it| it.pieces.get());
        self.family("psmr_barriers_total", "Barriers led.", all, |it| it.barriers.get());
        self.family("psmr_barrier_commands_total", "Commands executed at those.", all, |it| {
            it.barrier_commands.get()
        });
        self.family("psmr_barrier_wait_seconds_total", "Time stopped at markers.", all, |it| {
            it.barrier_wait_us.get() as f64 / MICROSECONDS
        });
        self.family("psmr_lag_slots", "Decided slots not yet executed.", all, |it| it.lag.get());
    }

    fn streams(&mut self, all: &Labelled<'_, StreamMeters>) {
        self.family("psmr_decided_slots", "Slots known as decided.", all, |it| it.decided.get());
        self.family("psmr_coordinating", "Whether this node coordinates.", all, |it| {
            it.coordinating.get()
        });
        self.family("psmr_elections_total", "Ballots seen to follow another.", all, |it| {
            it.elections.get()
        });
        let help = "Sizes of the batches proposed here.";
        self.histograms("psmr_batch_bytes", help, 1.0, all, |it| &it.batch_bytes);
        let help = "Time from a proposal here to its decision.";
        self.histograms("psmr_commit_seconds", help, MICROSECONDS, all, |it| &it.commit);
        let help = "Time that a write to the log takes to be synced.";
        self.histograms("psmr_sync_seconds", help, MICROSECONDS, all, |it| &it.sync);
    }

    fn family<T, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        (label, all): &Labelled<'_, T>,
        read: fn(&T) -> V,
    ) {
        self.add_labelled(name, help, label, all.iter().map(|(text, meters)| (text, read(meters))));
    }

    fn histograms<T, const LEAST: u64, const COUNT: usize>(
        &mut self,
        name: &str,
        help: &str,
        per_unit: f64,
        (label, all): &Labelled<'_, T>,
        pick: fn(&T) -> &Histogram<LEAST, [Meter; COUNT]>,
    ) {
        self.head(name, help, "histogram");
        for (text, meters) in all {
            self.histogram(name, Some(pair(label, text)), per_unit, pick(meters));
        }
    }
}
