/**
 * Remembers the blocks of extended attributes that this mount wrote, so that inodes with equal attributes can share
 * one, as all that inherit a large ACL do. It names only blocks that hold attributes now, and may forget any.
 */
import { rawCrc } from '../base/crc.js';
import { protections } from '../base/protections.js';
import { xattrBlockBody } from '../ext4/xattr.js';
import type { CachedBlock } from '../journal/cache.js';
import type { Step } from '../journal/step.js';

const MAX_REMEMBERED = 4096;

/** The hash in the block's header would not do: it is the same for many ACLs. */
const keyOf = (data: Buffer): number => rawCrc(0, xattrBlockBody(data));

export class XattrSharing {
  private readonly blocksByKey = new Map<number, number>();

  /** A block that probably has the same attributes as `data`. The caller compares them. */
  candidateFor(data: Buffer): number | undefined {
    return this.blocksByKey.get(keyOf(data));
  }

  remember(step: Step, { block, data }: CachedBlock): void {
    const key = keyOf(data);
    step.onSuccess(() => {
      this.blocksByKey.delete(key);
      this.blocksByKey.set(key, block);
      if (this.blocksByKey.size <= MAX_REMEMBERED) return;
      const [oldest] = this.blocksByKey.keys();
      this.blocksByKey.delete(oldest);
    });
  }

  /** Call before a block is freed or given other attributes. */
  forget(step: Step, { block, data }: CachedBlock): void {
    if (!protections.isOn('forget-freed-xattr-block')) return;
    const key = keyOf(data);
    const forgetNow = (): void => {
      if (this.blocksByKey.get(key) === block) this.blocksByKey.delete(key);
    };
    // Once for the rest of this step, and once more in case the step has already asked to remember it.
    forgetNow();
    step.onSuccess(forgetNow);
  }
}
