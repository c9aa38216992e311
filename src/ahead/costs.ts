/** What a seek costs on this drive, as its reads show it. Costs are counted in the blocks that pass in the same time. */
import { BLOCK_BYTES, clamp, quantile } from '../base/blocks.js';

/** A read that is quicker than this did not wait for a head. */
const SEEK_MS = 1.5;
const MIN_SAMPLES = 3;
const MAX_SAMPLES = 15;
/** In a longer read, the transfer would hide the seek. */
const MAX_PROBE_BLOCKS = 64;
/** On a drive that has only been quick, timing every read would slow it by a tenth. */
const SKIPPED_READS = 15;
const MIN_TRANSFER_BLOCKS = 128;
const MIN_SEEK_BLOCKS = 8;
/** What passes under a hard disk's head in a short seek and half a revolution. */
const MAX_SEEK_BLOCKS = 192;

function addSample(samples: number[], value: number): void {
  samples.push(value);
  if (samples.length > MAX_SAMPLES) samples.shift();
}

export class Costs {
  /** Whether scattered reads wait for a head, or for something as slow. */
  seeks = false;
  /** A gap shorter than this is quicker to read than to skip. */
  seekBlocks = MAX_SEEK_BLOCKS;
  private seekMs = 0;
  private quickInARow = 0;
  private readsToSkip = 0;
  /** That of a hard disk, at 150 MB/s, until transfers have been timed. */
  private blockMs = BLOCK_BYTES / 150_000;
  private readonly seekSamples: number[] = [];
  private readonly blockSamples: number[] = [];

  /** Whether the next read need not be timed. It counts that read. */
  skipsRead(): boolean {
    if (this.readsToSkip === 0) return false;
    this.readsToSkip--;
    return true;
  }

  /** For a read that had the drive to itself, and did not follow on from the one before. */
  noteJump(blockCount: number, tookMs: number): void {
    if (blockCount > MAX_PROBE_BLOCKS) return;
    const waitedMs = tookMs - blockCount * this.blockMs;
    this.quickInARow = waitedMs < SEEK_MS ? this.quickInARow + 1 : 0;
    this.readsToSkip = this.quickInARow >= MAX_SAMPLES ? SKIPPED_READS : 0;
    addSample(this.seekSamples, waitedMs);
    if (this.seekSamples.length < MIN_SAMPLES) return;
    this.seekMs = quantile(this.seekSamples, 0.5);
    this.seeks = this.seekMs >= SEEK_MS;
    this.update();
  }

  /** For a read that followed on from the one before. */
  noteTransfer(blockCount: number, tookMs: number): void {
    if (blockCount < MIN_TRANSFER_BLOCKS) return;
    addSample(this.blockSamples, tookMs / blockCount);
    if (this.blockSamples.length < MIN_SAMPLES) return;
    // Other work can only make a transfer look slower.
    this.blockMs = quantile(this.blockSamples, 0.25);
    this.update();
  }

  private update(): void {
    const ratio = this.blockMs > 0 ? this.seekMs / this.blockMs : Infinity;
    this.seekBlocks = Math.round(clamp(ratio, MIN_SEEK_BLOCKS, MAX_SEEK_BLOCKS));
  }
}
