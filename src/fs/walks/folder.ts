/** What is known of one folder in a walk, and what of it the caller has not come to yet. */
import { isDotName } from '../../ext4/dirent.js';
import { FileType } from '../../ext4/inode.js';
import type { DirectoryEntry } from '../types.js';

/** The orders in which programs take a folder's files: as listed like tar, by inode like cp, and by name like a shell. */
type Order = 'listing' | 'inode' | 'name';

export class Folder {
  /** Those that the caller has not listed, by inode number. */
  readonly subfolders = new Map<number, Folder>();
  /** Whether the caller has listed it. */
  isVisited = false;
  /** Whether its entries and their inodes have been fetched. */
  isExplored = false;
  /** Whether the caller seemed to pass it by after that. */
  isSkipped = false;
  /** All regular files, as listed, with their names. */
  private readonly files = new Map<number, string>();
  private readonly readFiles = new Set<number>();
  private readonly sorted = new Map<Order, number[]>();
  private lastRead: [number, number] = [0, 0];

  constructor(
    readonly ino: number,
    readonly parent: Folder | undefined,
  ) {}

  get hasFiles(): boolean {
    return this.files.size > 0;
  }

  /** Undefined if the entry is no subfolder, or is known already. */
  addSubfolder({ name, ino, type }: DirectoryEntry): Folder | undefined {
    if (type !== FileType.Directory || isDotName(name) || this.subfolders.has(ino)) return undefined;
    const subfolder = new Folder(ino, this);
    this.subfolders.set(ino, subfolder);
    return subfolder;
  }

  /** False if the entry is no regular file, or is known already. */
  addFile({ name, ino, type }: DirectoryEntry): boolean {
    if (type !== FileType.Regular || this.files.has(ino)) return false;
    this.files.set(ino, name.toString('latin1'));
    this.sorted.clear();
    return true;
  }

  /** Returns their inode numbers. */
  forgetFiles(): number[] {
    const inos = [...this.files.keys()];
    this.files.clear();
    this.readFiles.clear();
    this.sorted.clear();
    return inos;
  }

  noteRead(ino: number): void {
    this.readFiles.add(ino);
    this.lastRead = [this.lastRead[1], ino];
  }

  /** The files that have not been read, the likeliest first: on from the last one, in the order that fits best. */
  *unreadFiles(): Generator<number> {
    if (this.readFiles.size >= this.files.size) return;
    const inos = this.inOrder(this.likeliestOrder());
    const next = inos.indexOf(this.lastRead[1]) + 1;
    for (let step = 0; step < inos.length; step++) {
      const ino = inos[(next + step) % inos.length];
      if (!this.readFiles.has(ino)) yield ino;
    }
  }

  /** The subfolders that have not been listed, and theirs, depth first. */
  *unvisited(): Generator<Folder> {
    const stack = [this.subfolders.values()];
    while (stack.length > 0) {
      const { value: folder } = stack[stack.length - 1].next();
      if (!folder) {
        stack.pop();
        continue;
      }
      yield folder;
      stack.push(folder.subfolders.values());
    }
  }

  /** The one in which the last file read follows most closely on the one before. */
  private likeliestOrder(): Order {
    const [before, last] = this.lastRead;
    if (before === 0) return 'listing';
    const stride = (order: Order): number => {
      const inos = this.inOrder(order);
      return (inos.indexOf(last) - inos.indexOf(before) + inos.length) % inos.length;
    };
    if (stride('listing') === 1) return 'listing';
    const orders: Order[] = ['listing', 'inode', 'name'];
    return orders.sort((a, b) => stride(a) - stride(b))[0];
  }

  private inOrder(order: Order): number[] {
    const known = this.sorted.get(order);
    if (known) return known;
    const inos = [...this.files.keys()];
    const nameOf = (ino: number): string => this.files.get(ino) as string;
    if (order === 'inode') inos.sort((a, b) => a - b);
    if (order === 'name') inos.sort((a, b) => (nameOf(a) < nameOf(b) ? -1 : 1));
    this.sorted.set(order, inos);
    return inos;
  }
}
