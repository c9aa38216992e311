import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { basename } from 'node:path';
import { messageOf, Refusal } from '../../base/errors.js';
import { formatSize } from '../../base/text.js';
import { ask, findMount } from '../../daemon/control.js';
import { checkSequenceName, type OdscControls, type SequenceInfo } from '../../odsc/controls.js';
import { parseCount } from '../arguments.js';
import { say, sayJson, sayTable, withProgress } from '../terminal.js';

function call<M extends keyof OdscControls>(
  directory: string,
  method: M,
  ...args: Parameters<OdscControls[M]>
): Promise<Awaited<ReturnType<OdscControls[M]>>> {
  return ask(findMount(directory), 'odsc', [method, ...args]);
}

async function add([name, directory]: string[]): Promise<void> {
  const { sizeBytes } = await withProgress('copying', () => call(directory, 'add', name));
  say(`added '${name}', of ${formatSize(sizeBytes)}`);
}

const rowOf = ({ name, pinned, sizeBytes, validBytes, savedMs }: SequenceInfo): string[] => [
  name,
  pinned ? 'named' : 'learned',
  formatSize(sizeBytes),
  formatSize(validBytes),
  `${(savedMs / 1000).toFixed(1)} s`,
];

export const actions = {
  add,
  start: ([directory]: string[]) => call(directory, 'start'),
  stop: async ([directory]: string[]) => say(`traced ${formatSize(await call(directory, 'stop'))}`),
  remove: ([name, directory]: string[]) => call(directory, 'remove', name),
  clear: ([directory]: string[]) => call(directory, 'clear'),
  save: ([directory]: string[]) => call(directory, 'save'),

  /** Exits as the command does. The reads of one that failed are not added. */
  async record(
    [directory, [command, ...args]]: [string, string[]],
    { name = basename(command) }: { name?: string },
  ): Promise<number> {
    checkSequenceName(name);
    await call(directory, 'start');
    const [code] = await once(spawn(command, args, { stdio: 'inherit' }), 'exit')
      .catch((error) => Promise.reject(new Refusal(`cannot run ${command}: ${messageOf(error)}`)))
      .finally(() => call(directory, 'stop'));
    if (code === 0) await add([name, directory]);
    return code ?? 1;
  },

  async list([directory]: string[], { json }: { json?: boolean }): Promise<void> {
    const sequences = await call(directory, 'list');
    if (json) sayJson(sequences);
    else if (sequences.length === 0) say('there are no sequences');
    else await sayTable([['name', 'kind', 'size', 'copied', 'seeks saved'], ...sequences.map(rowOf)]);
  },

  async translate([block, directory]: string[], { json }: { json?: boolean }): Promise<void> {
    const copies = await call(directory, 'translate', parseCount('BLOCK', block));
    if (json) sayJson(copies);
    else if (copies.length === 0) say(`block ${block} has no copies`);
    else say(...copies.map(({ sequence, slot, valid }) => `slot ${slot}, in '${sequence}'${valid ? '' : ' (stale)'}`));
  },
};
