import { styleText } from 'node:util';
import { range, splitRun } from '../../base/blocks.js';
import { messageOf, Refusal } from '../../base/errors.js';
import { formatSize, oneOf, plural } from '../../base/text.js';
import { ask, findMount } from '../../daemon/control.js';
import { type StripeInfo, TIER_METHODS, type TierControls, type TierName } from '../../tiers/policy.js';
import { parseCount } from '../arguments.js';
import { importFile } from '../bin/import-file.cjs';
import { hasColour, say, sayJson, sayTable, UsageError, withProgress } from '../terminal.js';

const BATCH_STRIPES = 4096;
const PICTURE = { columns: 64, rows: 8 };
const LOOKS = { raid1: ['M', 'red'], raid5: ['R', 'green'], compressed: ['c', 'blue'] } as const;

function controlsOf(directory: string): TierControls {
  const mount = findMount(directory);
  const remote = (method: string) => [method, (...args: unknown[]) => ask(mount, 'tier', [method, ...args])];
  return Object.fromEntries(TIER_METHODS.map(remote));
}

/** The stripes in use among those that were typed, a batch at a time. */
async function* stripesOf(
  controls: TierControls,
  typed: string,
): AsyncGenerator<{ infos: StripeInfo[]; share: number }> {
  const last = (await controls.summary()).logicalStripes - 1;
  const runs = (typed === 'all' ? `0-${last}` : typed).split(',').map((part) => {
    const [start, end = start, ...rest] = part.split('-').map((number) => parseCount('a stripe', number, 0, last));
    if (end < start || rest.length > 0) throw new UsageError(`'${part}' is not a range; write it like 10-20`);
    return { start, count: end - start + 1 };
  });
  const batches = runs.flatMap((run) => [...splitRun(run, BATCH_STRIPES)]);
  for (const [index, { start, count }] of batches.entries())
    yield { infos: await controls.map(start, count), share: (index + 1) / batches.length };
}

async function act(
  directory: string,
  typed: string,
  done: string,
  work: (controls: TierControls, stripes: number[]) => Promise<number[]>,
): Promise<void> {
  const controls = controlsOf(directory);
  let count = 0;
  await withProgress('working', async (progress) => {
    for await (const { infos, share } of stripesOf(controls, typed)) {
      count += (
        await work(
          controls,
          infos.map(({ stripe }) => stripe),
        )
      ).length;
      progress(share, 1);
    }
    await controls.sync();
  });
  say(`${done} ${plural(count, 'stripe')}`);
}

/** Each character stands for a stretch of the volume, and shows the tier that holds most of it. */
async function picture(controls: TierControls, logicalStripes: number): Promise<string> {
  const perCell = Math.ceil(logicalStripes / (PICTURE.columns * PICTURE.rows));
  const cells = range(Math.ceil(logicalStripes / perCell)).map(() => ({ raid1: 0, raid5: 0, compressed: 0 }));
  for await (const { infos } of stripesOf(controls, 'all'))
    for (const { stripe, tier } of infos) cells[Math.floor(stripe / perCell)][tier]++;
  const draw = (counts: Record<TierName, number>, index: number): string => {
    const [tier, count] = Object.entries(counts).sort((a, b) => b[1] - a[1])[0];
    const [letter, colour] = LOOKS[tier as TierName];
    return `${count === 0 ? '.' : hasColour() ? styleText(colour, letter) : letter}${(index + 1) % PICTURE.columns === 0 ? '\n' : ''}`;
  };
  return `${cells.map(draw).join('').trimEnd()}\nM mirrored, R RAID5, c compressed, . unused; ${plural(perCell, 'stripe')} each\n\n`;
}

/** For lists too long to lay out as a table. */
function line(cells: (string | number)[]): string {
  const padded = cells.map((cell) => String(cell).padEnd(12));
  return padded.join('').trimEnd();
}

export const actions = {
  async show([directory]: string[], { json }: { json?: boolean }): Promise<void> {
    const controls = controlsOf(directory);
    const summary = await controls.summary();
    if (json) return sayJson(summary);
    const size = (stripes: number): string => formatSize(stripes * summary.stripeBytes);
    process.stdout.write(await picture(controls, summary.logicalStripes));
    await sayTable([
      ...Object.entries(summary.stripes).map(([tier, count]) => [tier, size(count)]),
      ['saved by compression', formatSize(summary.compressionSavedBytes)],
      ['free on the drives', `${size(summary.freePhysicalStripes)} of ${size(summary.physicalStripes)}`],
    ]);
  },

  async map([typed, directory]: string[], { json }: { json?: boolean }): Promise<void> {
    const all: StripeInfo[] = [];
    for await (const { infos } of stripesOf(controlsOf(directory), typed)) all.push(...infos);
    if (json) return sayJson(all);
    say(line(['stripe', 'tier', 'accesses', 'age', 'physical']));
    for (const { stripe, tier, accesses, age, physical } of all)
      say(line([stripe, tier, accesses, age, physical.join('+')]));
  },

  async accesses([directory]: string[], { json }: { json?: boolean }): Promise<void> {
    const record = await controlsOf(directory).accesses();
    if (json) return sayJson(record);
    say(line(['kind', 'stripe', 'offset', 'blocks', 'time']));
    for (const { kind, stripe, offsetBlocks, blocks, atMs } of record.accesses)
      say(line([kind, stripe, offsetBlocks, blocks, new Date(atMs).toISOString()]));
  },

  migrate: ([typed, tier, directory]: string[]) => {
    const to = oneOf('the tier', tier, ['raid1', 'raid5']);
    return act(directory, typed, 'migrated', (controls, stripes) => controls.migrate(stripes, to));
  },
  compress: ([typed, directory]: string[]) =>
    act(directory, typed, 'compressed', (controls, stripes) => controls.compress(stripes)),
  move: ([typed, directory]: string[]) => act(directory, typed, 'moved', (controls, stripes) => controls.move(stripes)),
  punch: ([typed, directory]: string[]) =>
    act(directory, typed, 'freed', (controls, stripes) => controls.punch(stripes)),
  age: ([directory]: string[]) => controlsOf(directory).age(),
  sync: ([directory]: string[]) => controlsOf(directory).sync(),

  /** The policy runs here and not in the daemon, so a fault in it cannot take the mount down. */
  async run([module, directory]: string[]): Promise<void> {
    const controls = controlsOf(directory);
    try {
      const { default: policy } = await importFile(module);
      if (typeof policy !== 'function') throw new Error('its default export is not a function');
      await policy(controls);
    } catch (error) {
      throw new Refusal(`the policy ${module} failed: ${messageOf(error)}`);
    }
    await controls.sync();
  },
};
