/** What `dcdfs stats` reports. Its JSON is a promise to programs, so every field is named here on purpose. */
import { createHistogram } from 'node:perf_hooks';
import { BLOCK_BYTES } from '../base/blocks.js';
import type { Filesystem } from '../fs/filesystem.js';
import { isIoFlusher } from '../os/io-flusher.js';
import type { Volume } from '../volume/volume.js';

const bytes = (blocks: number): number => blocks * BLOCK_BYTES;
const rounded = (value: number): number => Number(value.toFixed(3));

export class Latencies {
  private readonly micros = createHistogram();

  async time(work: Promise<void>): Promise<void> {
    const startMs = performance.now();
    await work;
    this.micros.record(Math.ceil((performance.now() - startMs) * 1000) || 1);
  }

  summary() {
    const { micros } = this;
    const at = (percent: number): number => (micros.count > 0 ? micros.percentile(percent) / 1000 : 0);
    return { count: micros.count, p50Ms: at(50), p90Ms: at(90), p99Ms: at(99), maxMs: at(100) };
  }
}

export function filesystemStats({ stats }: Filesystem) {
  return {
    journal: { commits: stats.commits, checkpoints: stats.checkpoints, writtenBytes: bytes(stats.journaledBlocks) },
    cache: { hits: stats.cacheHits, misses: stats.cacheMisses, heldInodes: stats.heldInodes },
  };
}

export function volumeStats({ members, dcd, readAhead, odsc, tiers, label, discreetMode }: Volume) {
  const { drives, cce } = members.stats;
  const flushzoneBytes = bytes(cce.flushzoneBlocks);
  const log = dcd?.stats;
  const sequences = odsc?.stats;
  return {
    drives,
    cce: {
      mode: discreetMode,
      count: cce.count,
      spared: log?.sparedEvictions ?? 0,
      totalMs: rounded(cce.totalMs),
      flushzoneBytes,
      creditedBytes: bytes(cce.creditedBlocks),
      writeAmplification: rounded(drives.writtenBytes / Math.max(1, drives.writtenBytes - flushzoneBytes)),
    },
    log: log && {
      fill: rounded(log.fill),
      pendingBytes: bytes(log.pendingBlocks),
      records: log.records,
      appendedBytes: bytes(log.appendedBlocks),
      bypassedBytes: bytes(log.bypassedBlocks),
      destagedBytes: bytes(log.destagedBlocks),
      destageWrites: log.destageWrites,
      fullWaits: log.fullWaits,
    },
    readAhead: readAhead && {
      isActive: readAhead.isActive,
      fetchedBytes: bytes(readAhead.stats.fetchedBlocks),
      usedBytes: bytes(readAhead.stats.usedBlocks),
      failures: readAhead.stats.failures,
    },
    odsc: sequences && {
      hits: sequences.hits,
      misses: sequences.misses,
      seeksSaved: sequences.seeksSaved,
      sequences: sequences.sequences,
      copiedBytes: bytes(sequences.copiedBlocks),
      staleBytes: bytes(sequences.staleBlocks),
      badCopies: sequences.badCopies,
    },
    tiers: tiers && {
      ...tiers.controls.summaryNow(),
      drivesOutOfService: tiers.set.outOfService.map((drive) => drive + 1),
      rebuiltShare:
        tiers.set.rebuilding === undefined ? undefined : rounded(label.rebuiltStripes / tiers.geometry.logicalStripes),
      ...tiers.set.stats,
    },
  };
}

export function daemonStats() {
  const { user, system } = process.cpuUsage();
  return {
    pid: process.pid,
    uptimeMs: Math.round(performance.now()),
    cpuMs: Math.round((user + system) / 1000),
    residentBytes: process.memoryUsage.rss(),
    isIoFlusher: isIoFlusher(),
  };
}
