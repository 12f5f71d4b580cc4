import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Config } from './config';
import { type ParsedDocument, Field } from './field';
import { thisHostTest } from './hosts';
import { checkNodes, readNodes } from './nodes';
import { readSecret, SECRET_RECIPE } from './secret';
import { readSettings, SETTING_KEYS } from './settings';
import { readTextFile } from './text-file';
import { orUndefined } from '../base/errors';

export const CONFIG_KEYS = ['nodes', 'secretFile', ...SETTING_KEYS] as const;

function parseFile(path: string): ParsedDocument {
  const text = readTextFile(path);
  // The YAML library takes longer to load than all the rest of a node, so plain JSON needs it only for an error's line.
  const asYaml = () => (require('./yaml') as typeof import('./yaml')).parseYaml(path, text);
  const data = plainJson(text);
  return data === undefined ? asYaml() : { data, lineOf: (keys) => asYaml().lineOf(keys) };
}

/** `undefined` unless `text` is JSON that loses nothing in `JSON.parse`, as a repeated key or the name `1.0` would. */
function plainJson(text: string): unknown {
  return orUndefined(() => {
    const data: unknown = JSON.parse(text);
    return JSON.stringify(data).replace(/\s/g, '') === text.replace(/\s/g, '') ? data : undefined;
  });
}

/** The whole of a configuration, parsed but not yet checked. */
export function openConfig(source: string | object): Field {
  if (source instanceof URL) return openConfig(fileURLToPath(source));
  if (typeof source !== 'string')
    return new Field({ origin: 'the configuration', folder: '.', expands: true }, 'the top level', source);
  const { data, lineOf } = parseFile(source);
  return new Field({ origin: source, folder: dirname(resolve(source)), expands: true, lineOf }, 'the file', data);
}

/**
 * @param source The path or URL of a YAML or JSON file, or an object of that shape, whose paths start at the working directory.
 * @throws ConfigError
 */
export function loadConfig(source: string | object): Config {
  const root = openConfig(source);
  const fields = root.keys(CONFIG_KEYS);
  const settings = readSettings(fields);
  const nodes = checkNodes(fields.nodes ? readNodes(fields.nodes, false) : []);
  if (nodes.length === 0)
    root.fail('there are no nodes', 'list them under "nodes", each with a name, an address and a dir');
  const secretFile =
    fields.secretFile ?? root.fail('there is no secretFile', `add that key, and make the file with ${SECRET_RECIPE}`);
  return { ...settings, nodes, secret: readSecret(secretFile) };
}

/**
 * The node that counts as local: `wanted`, else `FEDFS_NODE`, else the first on this host, else the first.
 * It may be one that has joined, so only the running federation can say whether it exists.
 */
export function localNodeOf(config: Config, wanted?: string): string {
  const isThisHost = thisHostTest();
  const nearestNode = () => config.nodes.find((node) => isThisHost(node.address.host)) ?? config.nodes[0];
  return wanted ?? (process.env.FEDFS_NODE || nearestNode()?.name) ?? '';
}
