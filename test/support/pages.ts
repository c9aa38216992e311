/** The manual, as the tests read it. A page is named by its path in the project. */
import fs from 'node:fs';
import { PROJECT } from './sandbox.js';

export const textOf = (page) => fs.readFileSync(PROJECT + page, 'utf8');

/** All its code blocks of one language, as one text. */
export function examplesOf(page, language = 'sh') {
  const blocks = textOf(page).matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms'));
  return [...blocks].map(([, block]) => block).join('');
}
