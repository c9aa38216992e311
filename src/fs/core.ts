import type { Environment } from '../base/environment.js';
import { KeyedLocks } from '../base/locks.js';
import type { Soon } from '../base/soon.js';
import type { Geometry } from '../ext4/geometry.js';
import { type Journal, MUST_WAIT } from '../journal/journal.js';
import { BlockAllocator } from './block-allocator.js';
import { HeldData } from './held-data.js';
import { Operation, type Shared } from './inode.js';
import { InodeAllocator } from './inode-allocator.js';
import { OrphanList } from './orphans.js';
import type { Caller } from './types.js';
import { XattrSharing } from './xattr-sharing.js';

/** The state that the parts of an open filesystem share. */
export class Core implements Shared {
  readonly blocks: BlockAllocator;
  readonly inodes: InodeAllocator;
  readonly held = new HeldData();
  readonly orphans = new OrphanList();
  readonly xattrSharing = new XattrSharing();
  /** Held, by inode number, over work on a file's data, which takes several steps and I/O between them. */
  readonly fileLocks = new KeyedLocks();

  constructor(
    readonly geometry: Geometry,
    readonly journal: Journal,
    readonly environment: Environment,
  ) {
    this.blocks = new BlockAllocator(geometry, journal, this.held);
    this.inodes = new InodeAllocator(environment);
  }

  run<T>(work: (operation: Operation) => T, caller?: Caller): Promise<T> {
    return this.journal.step((step) => work(new Operation(step, this, caller)));
  }

  tryRun<T>(work: (operation: Operation) => T, caller?: Caller): T | typeof MUST_WAIT {
    return this.journal.tryStep((step) => work(new Operation(step, this, caller)));
  }

  runSoon<T>(work: (operation: Operation) => T): Soon<T> {
    const result = this.tryRun(work);
    return result === MUST_WAIT ? this.run(work) : result;
  }
}
