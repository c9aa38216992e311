/** The rules for imports. `npm run lint` applies them. */

/** From the top down. A layer may import itself and what stands after it. */
const LAYERS = [
  'src/cli/',
  'src/index\\.ts',
  'src/daemon/',
  'src/upkeep/',
  'mkfs/',
  'fsck/',
  'src/fuse/',
  'src/volume/',
  'src/fs/',
  'src/journal/',
  'src/odsc/',
  'src/ahead/',
  'src/dcd/',
  'src/tiers/',
  'src/cce/',
  'src/sim/',
  'src/device/',
  'src/os/',
  'src/ext4/',
  'src/base/',
].map((layer) => `^${layer}`);

const SOURCE = '^(src|mkfs|fsck)/';
const ABOVE_THE_SOURCE = ['^test/', '^bench/', '^scripts/'];

const RULES = [
  { name: 'no-circle', from: {}, to: { circular: true } },
  ...LAYERS.map((layer, depth) => ({
    name: 'no-upward-import',
    from: { path: layer },
    to: { path: [...ABOVE_THE_SOURCE, ...LAYERS.slice(0, depth)] },
  })),
  { name: 'no-file-outside-the-layers', from: { path: SOURCE, pathNot: LAYERS }, to: {} },
  { name: 'no-development-package', from: { path: SOURCE }, to: { dependencyTypes: ['npm-dev'] } },
  // An import that it cannot follow would pass every rule. It does not know that `.cjs` stands for `.cts`.
  { name: 'no-unresolved-import', from: {}, to: { couldNotResolve: true, pathNot: '/bin/.*\\.cjs$' } },
];

export default {
  forbidden: RULES.map((rule) => ({ ...rule, severity: 'error' })),
  options: {
    // TypeScript 7 has no parser for other programs to call. swc's also sees the imports of types.
    parser: 'swc',
    doNotFollow: { path: 'node_modules' },
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'require', 'node', 'default'] },
  },
};
