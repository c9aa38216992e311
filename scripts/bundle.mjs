/** Joins the compiled programs into the one file that src/cli/bin/launch.cts runs, and saves V8's code for it. */
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import v8 from 'node:v8';
import { build } from 'esbuild';

const { BUNDLE, CODE_CACHE, compile } = createRequire(import.meta.url)('../dist/src/cli/bin/launch.cjs');
const folder = path.dirname(BUNDLE);

/** Each module keeps the URL that it has outside the bundle, so it still finds the files beside it. */
const ownUrls = {
  name: 'own URLs',
  setup({ onLoad }) {
    onLoad({ filter: /\.js$/ }, ({ path: file }) => {
      const url = `urlOfModule(${JSON.stringify(path.relative(folder, file))})`;
      return { contents: fs.readFileSync(file, 'utf8').replaceAll('import.meta.url', url) };
    });
  },
};

/** The CommonJS files beside the launcher stay files of their own. */
const outsideFiles = {
  name: 'outside files',
  setup({ onResolve }) {
    onResolve({ filter: /^\..*\.cjs$/ }, ({ path: file }) => ({ path: `./${path.basename(file)}`, external: true }));
  },
};

const OPENING = `(function (require, folder) {
'use strict';
const module = {};
const urlOfModule = (file) => require('node:url').pathToFileURL(require('node:path').join(folder, file)).href;`;
const CLOSING = 'return module.exports;\n})';

const { outputFiles } = await build({
  entryPoints: [path.join(folder, 'programs.js')],
  bundle: true,
  platform: 'node',
  format: 'cjs',
  // Packages stay as npm installed them, with their own licences, updates and native parts.
  packages: 'external',
  supported: { 'dynamic-import': false },
  plugins: [ownUrls, outsideFiles],
  banner: { js: OPENING },
  footer: { js: CLOSING },
  outfile: BUNDLE,
  write: false,
  logLevel: 'warning',
});

// V8 tells a cache's source only by its length, so an old cache must never lie beside a new bundle.
fs.rmSync(CODE_CACHE, { force: true });
fs.writeFileSync(BUNDLE, outputFiles[0].contents);
// Every function is compiled now, and not at its first call. The cache records the flags, so they are put back first.
v8.setFlagsFromString('--no-lazy');
const script = compile();
v8.setFlagsFromString('--lazy');
fs.writeFileSync(`${CODE_CACHE}.new`, script.createCachedData());
fs.renameSync(`${CODE_CACHE}.new`, CODE_CACHE);
