/**
 * Finds recurring sequences. The reads between two pauses are an episode. Those of its blocks that an earlier episode
 * also read make a sequence, in this episode's order. So reads that happen once drop out, however they are
 * interleaved, and a sequence that varies a little is still found.
 */
import { BLOCKS_PER_MIB, quantile, type Run, sum } from '../base/blocks.js';
import type { Copies } from './copies.js';

export interface TracedRead extends Run {
  tookMs: number;
  /** It went to a home block or to a copy that did not follow on from the read before. */
  hadToSeek: boolean;
  wasCopy: boolean;
}

/** A read that is quicker than this did not wait for a head. */
const SEEK_MS = 1.5;
const MIN_SEEKS = 8;
const MIN_SEEK_SHARE = 0.05;
/** From this length on, a sequential read gains too little from losing one seek. */
const STREAM_BLOCKS = BLOCKS_PER_MIB;
const TRACKED_STREAMS = 8;
/** A sequence this much inside a new one is replaced by it. */
const COVERED_SHARE = 0.8;

/** Collects reads, and leaves out long sequential ones. */
export class Trace {
  private reads: (TracedRead & { stream: Run })[] = [];
  /** The last one read comes first, so scattered reads in between do not push out a stream that goes on. */
  private streams: Run[] = [];
  blockCount = 0;

  add(read: TracedRead): void {
    const index = this.streams.findIndex(({ start, count }) => start + count === read.start);
    const [stream] = index < 0 ? [{ start: read.start, count: 0 }] : this.streams.splice(index, 1);
    stream.count += read.count;
    this.streams.unshift(stream);
    if (this.streams.length > TRACKED_STREAMS) this.streams.pop();
    if (stream.count >= STREAM_BLOCKS) return;
    this.reads.push({ ...read, stream });
    this.blockCount += read.count;
  }

  take(): TracedRead[] {
    const reads = this.reads.filter(({ stream }) => stream.count < STREAM_BLOCKS);
    this.reads = [];
    this.streams = [];
    this.blockCount = 0;
    return reads;
  }
}

/** Each block once, in the order first read. */
export function blocksOf(reads: readonly Run[]): number[] {
  const blocks = new Set<number>();
  for (const { start, count } of reads) for (let block = start; block < start + count; block++) blocks.add(block);
  return [...blocks];
}

export class Learner {
  /** The blocks that earlier episodes read, oldest first, each with the last that did. Earlier mounts count as one. */
  history = new Map<number, number>();
  /** What a seek has been costing. */
  seekMs = 0;
  private episodes = 0;

  constructor(
    private readonly copies: Copies,
    private readonly historyBlocks: number,
  ) {}

  learn(reads: readonly TracedRead[]): void {
    const { copies } = this;
    const seeks = reads.filter(({ hadToSeek }) => hadToSeek).map(({ tookMs }) => tookMs);
    if (seeks.length < MIN_SEEKS || quantile(seeks, 0.5) < SEEK_MS) return;
    this.seekMs = quantile(seeks, 0.5);

    const recurring = reads.filter(({ start }) => this.history.has(start) || copies.has(start));
    // A read whose copies are only stale will be served once they are refreshed.
    const isUnserved = (read: TracedRead): boolean =>
      read.wasCopy || !blocksOf([read]).every((block) => copies.has(block));
    const avoidable = recurring.filter((read) => read.hadToSeek && read.tookMs >= SEEK_MS && isUnserved(read));
    if (avoidable.length >= recurring.length * MIN_SEEK_SHARE && this.cameTogetherBefore(avoidable)) {
      this.addSequence(blocksOf(recurring).slice(0, copies.slotCount), sum(avoidable.map(({ tookMs }) => tookMs)));
    }
    this.remember(blocksOf(reads));
  }

  /** Popular blocks that are read at random recur too, but never in the same company, so copying them is wasted. */
  private cameTogetherBefore(reads: readonly TracedRead[]): boolean {
    const counts = new Map<number | undefined, number>();
    for (const episode of reads.map(({ start }) => this.history.get(start)))
      counts.set(episode, (counts.get(episode) ?? 0) + 1);
    return [...counts.values()].some((count) => count >= MIN_SEEKS);
  }

  private addSequence(blocks: number[], avoidableMs: number): void {
    const { copies } = this;
    const members = new Set(blocks);
    let savedMs = avoidableMs;
    for (const other of copies.sequences.filter(({ isPinned }) => !isPinned)) {
      const shared = copies.homeBlock
        .subarray(other.start, other.start + other.count)
        .filter((block) => members.has(block));
      // The same blocks in another order are a sequence of their own. Replacing would only flip between the two.
      const isReordering = shared.length >= blocks.length * (1 - MIN_SEEK_SHARE);
      if (shared.length < other.count * COVERED_SHARE || isReordering) continue;
      savedMs += other.savedMs;
      copies.remove(other);
    }
    let number = 1;
    while (copies.sequences.some(({ name }) => name === `auto-${number}`)) number++;
    copies.admit({ name: `auto-${number}`, isPinned: false, savedMs }, blocks);
  }

  private remember(blocks: number[]): void {
    const { history } = this;
    this.episodes++;
    for (const block of blocks) {
      history.delete(block);
      history.set(block, this.episodes);
    }
    for (const oldest of history.keys()) {
      if (history.size <= this.historyBlocks) break;
      history.delete(oldest);
    }
    this.copies.hasChanged = true;
  }
}
