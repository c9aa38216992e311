import { setTimeout } from 'node:timers/promises';
import { formatSize } from '../../base/text.js';
import { ask, findMount } from '../../daemon/control.js';
import { mountAt } from '../../os/mount-table.js';
import { formatTable, sayJson } from '../terminal.js';

const CLEAR_SCREEN = '\x1b[H\x1b[2J';

/** A field's name carries its unit. */
function phrases(section: object): string[] {
  return Object.entries(section).flatMap(([key, value]) => {
    if (value !== null && typeof value === 'object' && !Array.isArray(value)) return phrases(value);
    const words = key.replace(/(Bytes|Ms)$/, '').replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
    if (key.endsWith('Bytes')) return `${words} ${formatSize(value)}`;
    if (key.endsWith('Ms')) return `${words} ${Number(value.toFixed(2))} ms`;
    return `${words} ${key === 'fill' || key.endsWith('Share') ? `${Math.round(100 * value)}%` : String(value) || 'none'}`;
  });
}

function rowsOf(stats: Record<string, object>): string[][] {
  return Object.entries(stats).flatMap(([name, section]) => {
    const lines: string[] = [];
    for (const phrase of phrases(section)) {
      if (lines.length > 0 && lines[lines.length - 1].length + phrase.length < 66)
        lines[lines.length - 1] += `, ${phrase}`;
      else lines.push(phrase);
    }
    return lines.map((line, index) => [index === 0 ? name : '', line]);
  });
}

export const actions = {
  async stats([directory]: [string], { json, watch }: { json?: boolean; watch?: boolean }): Promise<void> {
    const mount = findMount(directory);
    for (;;) {
      const stats = await ask<Record<string, object>>(mount, 'stats');
      if (json) sayJson(stats, watch ? 0 : 2);
      else
        process.stdout.write(
          `${watch && process.stdout.isTTY ? CLEAR_SCREEN : ''}${await formatTable(rowsOf(stats))}${watch ? '\n' : ''}`,
        );
      if (!watch) return;
      await setTimeout(1000);
      if (mountAt(mount.target)?.device !== mount.device) return;
    }
  },
};
