import fs from 'node:fs';
import { BLOCK_BYTES } from '../../base/blocks.js';
import { messageOf, Refusal } from '../../base/errors.js';
import { formatBlocks } from '../../base/text.js';
import { type Fingerprint, fingerprint } from '../../cce/fingerprint.js';
import { formatWorkload, type Workload } from '../../cce/workload.js';
import type { FileDevice } from '../../device/file-device.js';
import { firstHostHazard } from '../../device/host-hazard.js';
import { readWholeRoster, tune } from '../../upkeep/tune.js';
import { AdoptedDrive } from '../../volume/adopted-drive.js';
import { onThisMachine, VolumeFiles } from '../../volume/files.js';
import { flushzoneOf } from '../../volume/label.js';
import { heatMapsSvg, heatMapsText } from '../heat-maps.js';
import { complain, hasColour, say, sayJson, withProgress } from '../terminal.js';

interface Options {
  quick?: boolean;
  apply?: boolean;
  json?: boolean;
  svg?: string;
}

interface Result extends Fingerprint {
  name: string;
  member: number;
  zoneBlocks: number;
}

function conclusion({ name, verdict, calibration, recommended, missProbability, zoneBlocks }: Result): string {
  if (verdict === 'timing-unclear') {
    const times = `a cached read takes ${calibration.cacheMs.toFixed(2)} ms and any other ${calibration.mediumMs.toFixed(2)} ms`;
    return `${name}: timing cannot tell the cache from the medium (${times}); set a workload well above the cache's size with dcdfs tune --flush`;
  }
  if (!recommended) {
    return `${name}: no workload that fits the ${formatBlocks(zoneBlocks)} flushzone always evicts; enlarge it by giving mkfs.dcdfs or dcdfs tune a larger --flush`;
  }
  const { evicted, trials, medianMs } = recommended;
  const found = `${name}: use ${formatWorkload(recommended)}, margin included; it evicted in ${evicted} of ${trials} trials, and takes ${medianMs.toFixed(0)} ms`;
  if (missProbability === undefined) return found;
  return `${found}. This cache replaces at random, so no workload is certain: the measured rate puts the chance that a block stays at ${missProbability.toExponential(1)}`;
}

function jsonOf({ name, verdict, calibration, streamsPassBy, recommended, missProbability, cells }: Result): object {
  return {
    path: name,
    verdict,
    cacheReadMs: calibration.cacheMs,
    mediumReadMs: calibration.mediumMs,
    streamsPassBy,
    recommended: recommended && {
      workload: formatWorkload(recommended),
      trials: recommended.trials,
      evicted: recommended.evicted,
      medianMs: recommended.medianMs,
      missProbability,
    },
    cells: cells.map(({ pattern, count, totalBlocks, trials, evicted, medianMs }) => ({
      pattern,
      writes: count,
      totalBytes: totalBlocks * BLOCK_BYTES,
      trials,
      evicted,
      medianMs,
    })),
  };
}

function openSvg(file: string, { devices }: VolumeFiles): number {
  const existing = fs.statSync(file, { throwIfNoEntry: false });
  if (
    existing &&
    devices.some(({ fd }) => fs.fstatSync(fd).ino === existing.ino && fs.fstatSync(fd).dev === existing.dev)
  ) {
    throw new Refusal(`${file} is part of the volume; give --svg another file`);
  }
  try {
    return fs.openSync(file, 'w');
  } catch (error) {
    throw new Refusal(`cannot write ${file}: ${messageOf(error)}`);
  }
}

async function run(files: VolumeFiles, { quick = false, apply, json, svg }: Options): Promise<number> {
  const machine = onThisMachine();
  const { members, shared } = await readWholeRoster(files.drives, machine);
  const svgFd = svg === undefined ? undefined : openSvg(svg, files);
  const results: Result[] = [];
  for (const { name, device, label } of members.filter((member) => member !== undefined)) {
    if (!(device as FileDevice).isDirect)
      throw new Refusal(
        `${name} cannot be read past the host's cache, so it cannot be timed; set a workload with dcdfs tune`,
      );
    const zone = flushzoneOf(shared, label.member);
    const readable = device instanceof AdoptedDrive ? device.withoutLastLabel : device;
    const found = await withProgress('measuring', (progress) =>
      fingerprint(readable, zone, machine.environment, { quick, progress }),
    );
    results.push({ ...found, name, member: label.member, zoneBlocks: zone.count });
  }

  const isComplete = results.every(({ recommended }) => recommended);
  const workloadOf = (member: number): Workload => {
    const { count, blocksEach } = results.filter((result) => result.member === member)[0].recommended as Workload;
    return { count, blocksEach };
  };
  if (apply && isComplete) await tune(files.drives, machine, { workloadOf });
  if (svgFd !== undefined) fs.writeFileSync(svgFd, heatMapsSvg(results));
  if (json) sayJson({ applied: Boolean(apply && isComplete), drives: results.map(jsonOf) });
  for (const result of results) {
    if (!json) process.stdout.write(heatMapsText(result.cells, hasColour()));
    if (!result.recommended) complain(conclusion(result));
    else if (!json) say(conclusion(result));
  }
  const hazard = firstHostHazard(files.devices);
  if (hazard) complain(hazard);
  else if (isComplete && !json)
    say(apply ? 'stored in the label; prove it with dcdfs plug-test' : 'pass --apply to store it in the label');
  return isComplete ? 0 : 1;
}

export const actions = {
  fingerprint: ([volume]: [string], options: Options) =>
    VolumeFiles.with(volume, 'write', (files) => run(files, options)),
};
