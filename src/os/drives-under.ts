/** Follows a file or device down to the drives that hold it, through partitions, loop devices, LVM, RAID and our own volumes. */
import fs from 'node:fs';
import path from 'node:path';
import { attribute, isBlockDevice, sysFolderOf } from './block-devices.js';
import { mountHolding } from './mount-table.js';

const MAX_DEPTH = 16;

function underDevice(sysFolder: string, depth: number): string[] {
  const folder = fs.realpathSync(sysFolder);
  if (attribute(folder, 'partition') !== undefined) return underDevice(path.dirname(folder), depth);
  const backing = attribute(folder, 'loop/backing_file');
  if (backing !== undefined && fs.existsSync(backing)) return [folder, ...drivesUnder(backing, depth + 1)];
  const parts = fs.existsSync(`${folder}/slaves`) ? fs.readdirSync(`${folder}/slaves`) : [];
  return [folder, ...parts.flatMap((name) => underDevice(`${folder}/slaves/${name}`, depth))];
}

/** A name for everything on the way down. Two files are on one drive if they have a name in common. */
export function drivesUnder(file: string, depth = 0): string[] {
  if (depth > MAX_DEPTH) return [];
  const stat = fs.statSync(file, { bigint: true });
  const sysFolder = sysFolderOf(stat.isBlockDevice() ? stat.rdev : stat.dev);
  if (fs.existsSync(sysFolder) && stat.isBlockDevice()) return underDevice(sysFolder, depth);

  const mount = mountHolding(file);
  const own = mount?.device ?? `${stat.dev}`;
  if (fs.existsSync(sysFolder)) return [own, ...underDevice(sysFolder, depth)];
  // A simulated drive counts as a drive of its own, wherever its platters are.
  const isVolume = /^fuse\.dcdfs(-disk)?$/.test(mount?.type ?? '');
  const sources = isVolume ? mount?.source.split(':') : [mount?.source ?? ''].filter(isBlockDevice);
  return [
    own,
    ...(sources ?? []).filter((source) => fs.existsSync(source)).flatMap((source) => drivesUnder(source, depth + 1)),
  ];
}
