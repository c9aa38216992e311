/** Turns the filesystem's answers into the kernel's structures. */
import { BLOCK_BYTES } from '../../base/blocks.js';
import { Filesystem } from '../../fs/filesystem.js';
import type { Attributes, DirectoryEntry } from '../../fs/types.js';
import { Attr, AttrOut, EntryOut, ROOT_NODE, SizeOut, StatxOut, WireDirent } from './protocol.js';

/** Nothing changes behind the kernel's back, so what it has cached never needs to expire. */
const VALID_SEC = 365 * 24 * 3600;
const STATX_BASIC_AND_BIRTH = 0xfff;
const ENTRY_BYTES = EntryOut.sizeBytes + Attr.sizeBytes;

export const inoOf = (node: number): number => (node === ROOT_NODE ? Filesystem.ROOT : node);
const nodeOf = (ino: number): number => (ino === Filesystem.ROOT ? ROOT_NODE : ino);

function zeroed(lengthBytes: number): Buffer {
  return Buffer.allocUnsafe(lengthBytes).fill(0);
}

function putAttr(data: Buffer, at: number, attributes: Attributes): void {
  const attr = Attr.at(data, at);
  attr.ino = attributes.ino;
  attr.sizeBytes = attributes.sizeBytes;
  attr.sectors = attributes.sectors;
  attr.atimeSec = attributes.atime.sec;
  attr.atimeNsec = attributes.atime.nsec;
  attr.mtimeSec = attributes.mtime.sec;
  attr.mtimeNsec = attributes.mtime.nsec;
  attr.ctimeSec = attributes.ctime.sec;
  attr.ctimeNsec = attributes.ctime.nsec;
  attr.mode = attributes.mode;
  attr.links = attributes.links;
  attr.uid = attributes.uid;
  attr.gid = attributes.gid;
  attr.device = attributes.device;
  attr.blockBytes = BLOCK_BYTES;
}

/** Without attributes it is a negative entry, which the kernel caches too. */
function putEntry(data: Buffer, at: number, attributes: Attributes | undefined): void {
  const entry = EntryOut.at(data, at);
  entry.entryValidSec = VALID_SEC;
  if (!attributes) return;
  entry.node = nodeOf(attributes.ino);
  entry.generation = entry.node === ROOT_NODE ? 0 : attributes.generation;
  entry.attrValidSec = VALID_SEC;
  putAttr(data, at + EntryOut.sizeBytes, attributes);
}

export function entryReply(attributes: Attributes | undefined): Buffer {
  const data = zeroed(ENTRY_BYTES);
  putEntry(data, 0, attributes);
  return data;
}

export function attrReply(attributes: Attributes): Buffer {
  const data = zeroed(AttrOut.sizeBytes + Attr.sizeBytes);
  AttrOut.at(data).attrValidSec = VALID_SEC;
  putAttr(data, AttrOut.sizeBytes, attributes);
  return data;
}

export function writeReply(acceptedBytes: number): Buffer {
  const data = zeroed(SizeOut.sizeBytes);
  SizeOut.at(data).sizeBytes = acceptedBytes;
  return data;
}

export function statxReply(attributes: Attributes): Buffer {
  const { device } = attributes;
  const numbers = { deviceMajor: (device >>> 8) & 0xfff, deviceMinor: (device & 0xff) | ((device >>> 12) & 0xfff00) };
  return StatxOut.encode({
    ...attributes,
    ...numbers,
    attrValidSec: VALID_SEC,
    mask: STATX_BASIC_AND_BIRTH,
    blockBytes: BLOCK_BYTES,
  });
}

function direntBytes({ name }: DirectoryEntry, isPlus: boolean): number {
  return (isPlus ? ENTRY_BYTES : 0) + ((WireDirent.sizeBytes + name.length + 7) & ~7);
}

/** As many entries as fit. Two with the same offset stay together, or the second would be skipped. */
export function fittingEntries(entries: DirectoryEntry[], roomBytes: number, isPlus: boolean): DirectoryEntry[] {
  let count = 0;
  for (let left = roomBytes; count < entries.length && direntBytes(entries[count], isPlus) <= left; count++) {
    left -= direntBytes(entries[count], isPlus);
  }
  while (count > 1 && entries[count]?.nextOffset === entries[count - 1].nextOffset) count--;
  return entries.slice(0, count);
}

/** With `attributes`, it is the reply to READDIRPLUS. */
export function direntsReply(entries: DirectoryEntry[], attributes?: (Attributes | undefined)[]): Buffer {
  const isPlus = attributes !== undefined;
  const data = zeroed(entries.reduce((total, entry) => total + direntBytes(entry, isPlus), 0));
  let at = 0;
  for (const [index, entry] of entries.entries()) {
    if (attributes) putEntry(data, at, attributes[index]);
    const dirent = WireDirent.at(data, at + (isPlus ? ENTRY_BYTES : 0));
    dirent.ino = entry.ino;
    dirent.nextOffset = entry.nextOffset;
    dirent.nameBytes = entry.name.length;
    dirent.type = entry.type >>> 12;
    data.set(entry.name, dirent.base + WireDirent.sizeBytes);
    at += direntBytes(entry, isPlus);
  }
  return data;
}
