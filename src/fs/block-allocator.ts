/**
 * Extends a file in place where it can. Otherwise it takes the next free stretch of the flex group that holds the
 * file's inode, so files written one after another lie one after another, near their directory.
 * Directories and index blocks fill the start of the flex group, and file data begins further on, so a walk of the
 * tree finds them together.
 * Room for a file to grow is only skipped, not marked, so it costs nothing when the volume fills or the power fails.
 */
import { countBits, findBit, setBits } from '../base/bitmap.js';
import { BLOCK_BYTES, BLOCKS_PER_MIB, type Run } from '../base/blocks.js';
import { Damage, Errno, invariant } from '../base/errors.js';
import { protections } from '../base/protections.js';
import { BITS_PER_BLOCK, type Geometry } from '../ext4/geometry.js';
import { BLOCK_UNINIT, bitmapCrc, fillImpliedBitmap } from '../ext4/group.js';
import { FileType, SECTORS_PER_BLOCK } from '../ext4/inode.js';
import type { CachedBlock } from '../journal/cache.js';
import type { Journal } from '../journal/journal.js';
import type { HeldData } from './held-data.js';
import type { Inode, Operation, Room } from './inode.js';
import { Role, roleFor } from './metadata.js';
import { blocksWithheldFrom } from './reserved-blocks.js';
import { tryFreeWholeGroup, WHOLE_GROUP } from './whole-groups.js';

/** After this many groups without a stretch that is long enough, the longest one found will do. */
const PATIENCE_GROUPS = 8;
const MAX_WINDOW_BLOCKS = 32 * BLOCKS_PER_MIB;
/** The share of a flex group that file data leaves to the metadata, until the rest is full. */
const METADATA_SHARE = 1 / 64;
const NO_ROOM: Room = { beforeBlocks: 0, afterBlocks: 0 };

type Kind = 'data' | 'metadata';

export class BlockAllocator {
  /** Kept for extent trees, so that a full volume can still fill preallocated space and punch holes. */
  reserveBlocks: number;
  /** By flex group, where the next search starts. */
  private readonly cursors = { data: new Map<number, number>(), metadata: new Map<number, number>() };
  /** By transaction and group: blocks that are free in the bitmap, but that a crash could give back to their file. */
  private readonly freedIn = new Map<number, Map<number, Uint8Array>>();

  constructor(
    private readonly geometry: Geometry,
    private readonly journal: Journal,
    private readonly held: HeldData,
  ) {
    this.reserveBlocks = Math.min(1024, Math.ceil(geometry.blockCount / 256));
  }

  /** Whether a commit would make more blocks available. */
  get awaitsCommit(): boolean {
    return this.unreleased().length > 0;
  }

  /** The free blocks that no held data has been promised. */
  unpromised({ superblock }: Operation): number {
    return superblock.freeBlocks - this.held.promisedBlocks - this.held.promisedIndexBlocks;
  }

  /** How many more blocks files and directories may get. Promised index blocks come out of the reserve first. */
  available(operation: Operation, returningBlocks = 0): number {
    const keptBlocks = Math.max(0, this.reserveBlocks - this.held.promisedIndexBlocks);
    const withheldBlocks = blocksWithheldFrom(operation.caller, operation.superblock);
    return Math.max(0, this.unpromised(operation) + returningBlocks - keptBlocks - withheldBlocks);
  }

  /** At least one block and at most `wanted`, at `goal` if that is free. */
  allocate(inode: Inode, wanted: number, goal?: number, room = NO_ROOM): Run {
    const { operation } = inode;
    const mostBlocks = operation.spendsPromise ? operation.superblock.freeBlocks : this.available(operation);
    const kind = inode.type === FileType.Regular ? 'data' : 'metadata';
    return this.take(inode, kind, Math.min(wanted, mostBlocks), goal, room);
  }

  /** It may come out of the reserve. */
  allocateIndexBlock(inode: Inode): number {
    const { operation } = inode;
    const mostBlocks = operation.spendsPromise ? operation.superblock.freeBlocks : this.unpromised(operation);
    return this.take(inode, 'metadata', Math.min(1, mostBlocks), undefined, NO_ROOM).start;
  }

  private take(inode: Inode, kind: Kind, count: number, goal: number | undefined, room: Room): Run {
    const { operation } = inode;
    const { geometry } = this;
    if (count < 1) throw new Errno('ENOSPC');
    const flex = Math.floor(geometry.groupOfInode(inode.ino) / geometry.groupsPerFlex);
    const cursors = this.cursors[kind];
    const cursor = cursors.get(flex) ?? this.firstCursor(operation, flex, kind);
    const inPlace = goal === undefined ? undefined : this.stretchAt(operation, goal, count);
    const run = inPlace ?? this.searchWithRoom(operation, cursor, count, room);

    invariant(run.count >= 1 && run.count <= count, 'an allocation is of the size that was asked for');
    invariant(geometry.holds(run.start, run.count), 'an allocation lies inside the filesystem');
    invariant(!this.isHeldBack(run), 'a freed block waits for its commit');
    this.mark(operation, run, 'used');
    inode.chargeBlocks(run.count);

    // A file whose next block was taken is growing beside others. Leave it room to double.
    const wasDisplaced = goal !== undefined && !inPlace && room.beforeBlocks === 0;
    const doubling = wasDisplaced ? Math.min(inode.raw.sectors / SECTORS_PER_BLOCK, MAX_WINDOW_BLOCKS) : 0;
    const end = run.start + run.count;
    const roomEnd = end + Math.floor(Math.max(doubling, room.afterBlocks));
    if (!inPlace || (run.start <= cursor && cursor < end + room.afterBlocks)) {
      operation.step.onSuccess(() => cursors.set(flex, roomEnd % geometry.blockCount));
    }
    return run;
  }

  private firstCursor(operation: Operation, flex: number, kind: Kind): number {
    const { groupsPerFlex, blocksPerGroup, blockCount } = this.geometry;
    const start = flex * groupsPerFlex * blocksPerGroup;
    if (kind === 'metadata') return start;
    const flexBlocks = Math.min(groupsPerFlex * blocksPerGroup, blockCount - start);
    const firstFree = this.search(operation, start, 1).start;
    return (firstFree + Math.floor(flexBlocks * METADATA_SHARE)) % blockCount;
  }

  private searchWithRoom(operation: Operation, cursor: number, count: number, room: Room): Run {
    const stretch = this.search(operation, cursor, room.beforeBlocks + count + room.afterBlocks);
    const spareBlocks = Math.max(0, stretch.count - count);
    return { start: stretch.start + Math.min(room.beforeBlocks, spareBlocks), count: Math.min(count, stretch.count) };
  }

  free(inode: Inode, run: Run): void {
    const { operation } = inode;
    const { blocksPerGroup } = this.geometry;
    const { transactionId } = operation.step;
    const masks = this.freedIn.get(transactionId) ?? new Map<number, Uint8Array>();
    for (let start = run.start, count = 0; start < run.start + run.count; start += count) {
      const group = this.geometry.groupOfBlock(start);
      const from = start % blocksPerGroup;
      count = Math.min(run.start + run.count - start, blocksPerGroup - from);
      const isWhole = tryFreeWholeGroup(operation, { start, count });
      if (!isWhole) this.mark(operation, { start, count }, 'free');
      // If the step is undone, this only holds back blocks that are in use anyway.
      const mask = isWhole ? WHOLE_GROUP : (masks.get(group) ?? new Uint8Array(BLOCK_BYTES));
      if (protections.isOn('freed-blocks-wait')) setBits(mask, from, from + count);
      this.freedIn.set(transactionId, masks.set(group, mask));
    }
    inode.chargeBlocks(-run.count);
    operation.step.free(run);
    this.held.recent.forget(run);
    if (this.freedIn.size > 2) this.unreleased();
  }

  private unreleased(): Map<number, Uint8Array>[] {
    for (const id of this.freedIn.keys()) if (id <= this.journal.releasedId) this.freedIn.delete(id);
    return [...this.freedIn.values()];
  }

  private heldBack(group: number): Uint8Array | undefined {
    let held: Uint8Array | undefined;
    for (const [id, masks] of this.freedIn) {
      const mask = id > this.journal.releasedId ? masks.get(group) : undefined;
      held = held && mask ? held.map((byte, index) => byte | mask[index]) : (held ?? mask);
    }
    return held;
  }

  private isHeldBack({ start, count }: Run): boolean {
    const held = this.heldBack(this.geometry.groupOfBlock(start));
    const from = start % this.geometry.blocksPerGroup;
    return held !== undefined && findBit(held, true, from, from + count) < from + count;
  }

  private stretchAt(operation: Operation, start: number, wanted: number): Run | undefined {
    if (!this.geometry.holds(start, 1)) return undefined;
    const group = this.geometry.groupOfBlock(start);
    if (operation.descriptor(group).freeBlocks === 0) return undefined;
    const whole = this.geometry.groupRun(group);
    // The copies at the start of a group interrupt a long file. It goes on right after them.
    const from = start === whole.start ? this.geometry.leadingRun(group).count : start - whole.start;
    const to = findBit(
      this.bitmap(operation, group).data,
      true,
      from,
      Math.min(from + wanted, whole.count),
      this.heldBack(group),
    );
    return to > from ? { start: whole.start + from, count: to - from } : undefined;
  }

  private search(operation: Operation, cursor: number, wanted: number): Run {
    const { groupCount, blocksPerGroup } = this.geometry;
    const enough = Math.min(wanted, blocksPerGroup / 2);
    let best: Run = { start: 0, count: 0 };
    for (let step = 0, searched = 0; step <= groupCount && (searched < PATIENCE_GROUPS || best.count === 0); step++) {
      const group = (this.geometry.groupOfBlock(cursor) + step) % groupCount;
      if (operation.descriptor(group).freeBlocks === 0) continue;
      searched++;
      const bitmap = this.bitmap(operation, group).data;
      const held = this.heldBack(group);
      const whole = this.geometry.groupRun(group);
      let from = findBit(bitmap, false, step === 0 ? cursor - whole.start : 0, whole.count, held);
      while (from < whole.count) {
        const to = findBit(bitmap, true, from, Math.min(from + wanted, whole.count), held);
        if (to - from > best.count) best = { start: whole.start + from, count: to - from };
        if (best.count >= enough) return best;
        from = findBit(bitmap, false, to, whole.count, held);
      }
    }
    if (best.count === 0) throw new Errno('ENOSPC');
    return best;
  }

  private bitmap(operation: Operation, group: number): CachedBlock {
    const { geometry } = this;
    const descriptor = operation.descriptor(group);
    const role = roleFor(Role.BlockBitmap, group);
    if (descriptor.flags & BLOCK_UNINIT) {
      const cached = operation.create(descriptor.blockBitmap, role);
      fillImpliedBitmap(cached.data, descriptor, group, geometry);
      if (BITS_PER_BLOCK - countBits(cached.data, BITS_PER_BLOCK) !== descriptor.freeBlocks) {
        throw new Damage(`group ${group} is marked as untouched, but has blocks in use`);
      }
      operation.editBitmap(Role.BlockBitmap, group, cached, 0, 0).flags &= ~BLOCK_UNINIT;
      return cached;
    }
    return operation.verified(
      operation.step.read(descriptor.blockBitmap),
      role,
      (data) => bitmapCrc(data, geometry.blocksPerGroup, geometry) === descriptor.blockBitmapChecksum,
      () => `the block bitmap of group ${group}`,
    );
  }

  /** The run lies in one group. */
  private mark(operation: Operation, { start, count }: Run, as: 'used' | 'free'): void {
    const { geometry } = this;
    const isUsed = as === 'used';
    const group = geometry.groupOfBlock(start);
    const from = start % geometry.blocksPerGroup;
    const cached = this.bitmap(operation, group);
    const descriptor = operation.editBitmap(Role.BlockBitmap, group, cached, from, from + count);
    const change = isUsed ? -count : count;
    if (findBit(cached.data, isUsed, from, from + count) < from + count || descriptor.freeBlocks + change < 0) {
      throw new Damage(`the block bitmap of group ${group} is wrong near block ${start}`);
    }
    setBits(cached.data, from, from + count, isUsed);
    descriptor.freeBlocks += change;
    operation.editSuperblock().freeBlocks += change;
  }
}
