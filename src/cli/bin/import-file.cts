/** Imports a user's module. It stays outside the bundle, since code from V8's cache cannot reach the module loader. */
import path from 'node:path';
import { pathToFileURL } from 'node:url';

export function importFile(file: string): Promise<Record<string, unknown>> {
  return import(pathToFileURL(path.resolve(file)).href);
}
