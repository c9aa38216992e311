/** The folders and files that recent listings have named, and the walk that each belongs to. */
import type { DirectoryEntry } from '../types.js';
import type { Folder } from './folder.js';
import type { Walk } from './walk.js';

/** Each takes about 150 bytes, and a folder ten times that. */
const MAX_ENTRIES = 40_000;
const MAX_FOLDERS = 8000;

export interface Place {
  /** For a file, the folder that holds it. */
  folder: Folder;
  walk: Walk;
}

export class Atlas {
  private readonly folders = new Map<number, Place>();
  private readonly files = new Map<number, Place>();
  /** The folders whose entries are known, the oldest first. */
  private readonly listed = new Set<Folder>();
  private entryCount = 0;

  /** Only folders that no walk has come to are left, and no more fit. */
  get isFull(): boolean {
    return this.folders.size >= MAX_FOLDERS && this.listed.size <= 1;
  }

  placeOfFolder(ino: number): Place | undefined {
    return this.folders.get(ino);
  }

  placeOfFile(ino: number): Place | undefined {
    return this.files.get(ino);
  }

  addFolder(folder: Folder, walk: Walk): Place {
    const place = { folder, walk };
    this.folders.set(folder.ino, place);
    return place;
  }

  addEntries(place: Place, entries: readonly DirectoryEntry[]): void {
    const { folder, walk } = place;
    this.listed.delete(folder);
    this.makeRoom(entries.length);
    this.listed.add(folder);
    for (const entry of entries) {
      if (this.entryCount >= MAX_ENTRIES || this.folders.size >= MAX_FOLDERS) return;
      const subfolder = folder.addSubfolder(entry);
      if (subfolder) this.addFolder(subfolder, walk);
      if (!folder.addFile(entry)) continue;
      this.files.set(entry.ino, place);
      this.entryCount++;
    }
  }

  private makeRoom(count: number): void {
    for (const oldest of this.listed) {
      if (this.entryCount + count <= MAX_ENTRIES && this.folders.size + count <= MAX_FOLDERS) return;
      this.listed.delete(oldest);
      for (const ino of oldest.forgetFiles()) {
        if (this.files.get(ino)?.folder === oldest) this.files.delete(ino);
        this.entryCount--;
      }
      if (oldest.isVisited && this.folders.get(oldest.ino)?.folder === oldest) this.folders.delete(oldest.ino);
    }
  }
}
