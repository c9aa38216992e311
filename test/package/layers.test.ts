/** `npm run lint` holds the source to the rules for imports. This shows that those rules can fail. */
import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';
import { PROJECT, useSandbox } from '../support/sandbox.js';

describe('the rules for imports', () => {
  const box = useSandbox();

  it('notice a circle, and an upward import of a value, of a type or at run time', () => {
    const files = {
      'src/fs/top.ts': 'export const top = 1; export type Top = 1;',
      'src/fs/downward.ts': "import '../dcd/value.js';",
      'src/dcd/value.ts': "import { top } from '../fs/top.js';",
      'src/dcd/type.ts': "import type { Top } from '../fs/top.js';",
      'src/dcd/late.ts': "export const load = () => import('../fs/top.js');",
      'src/base/hen.ts': "import type { Egg } from './egg.js';",
      'src/base/egg.ts': "import './hen.js';",
      'src/stray/file.ts': "import '../fs/top.js';",
    };
    for (const [file, text] of Object.entries(files)) {
      fs.mkdirSync(box.path(path.dirname(file)), { recursive: true });
      fs.writeFileSync(box.path(file), text);
    }
    const command = `'${PROJECT}node_modules/.bin/depcruise' -c '${PROJECT}.dependency-cruiser.mjs' -T json src`;
    const { violations } = box.json(command).summary;
    expect(violations.map(({ rule, from }) => `${rule.name} ${from}`)).to.have.members([
      'no-circle src/base/egg.ts',
      'no-upward-import src/dcd/value.ts',
      'no-upward-import src/dcd/type.ts',
      'no-upward-import src/dcd/late.ts',
      'no-file-outside-the-layers src/stray/file.ts',
    ]);
  });
});
