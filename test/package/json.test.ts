import { expect } from 'chai';
import { textOf } from '../support/pages.js';
import { useSandbox } from '../support/sandbox.js';

const [, INFO, STATS] = textOf('docs/json.md').split(/^## .*/m);
const namesIn = (cell) => [...cell.matchAll(/`(.*?)`/g)].map(([, name]) => name);

/** A table's heading names the section, and its first column the fields. */
function documented(text) {
  return text.match(/(^\|.*\n)+/gm).flatMap((table) => {
    const [section, ...fields] = table.match(/^\|.*?\|/gm).map(namesIn);
    return fields.flat().map((field) => [...section, field].join('.'));
  });
}

function fieldsOf(value, path = []) {
  if (path[0] === 'operations') return ['operations.*'];
  if (Array.isArray(value) && path.join() === 'members') return value.flatMap((member) => fieldsOf(member, path));
  if (typeof value !== 'object' || Array.isArray(value)) return [path.join('.')];
  return Object.entries(value).flatMap(([key, inner]) => fieldsOf(inner, [...path, key]));
}

const allFieldsOf = (outputs) => [...new Set(outputs.flatMap((output) => fieldsOf(output)))];

describe('docs/json.md', () => {
  const box = useSandbox('fuse');
  const VOLUME = 'a.img:b.img:c.img';

  beforeEach(() => box.sh(`mkdir m raw sim; mkfs.dcdfs --size 64M --flush 1x256K ${VOLUME}`));

  it('has every field of info, and no other', () => {
    const unmounted = box.json(`dcdfs info --json ${VOLUME}`);
    box.sh(`dcdfs mount ${VOLUME} m`);
    const mounted = box.json(`dcdfs info --json ${VOLUME}`);
    expect(allFieldsOf([unmounted, mounted])).to.have.members(documented(INFO));
  });

  it('has every field of stats, and no other', () => {
    box.sh(`dcdfs mount ${VOLUME} m; mkfs.dcdfs --raw --size 64M r.img; dcdfs disk r.img raw`);
    box.sh('truncate -s 1M s.img; dcdfs sim s.img sim');
    const onlyInTrouble = ['state.failure', 'state.unprotected', 'tiers.rebuiltShare'];
    const shown = allFieldsOf(['m', 'raw', 'sim'].map((folder) => box.stats(folder)));
    expect([...shown, ...onlyInTrouble]).to.have.members(documented(STATS));
  });
});
