// Each thing that a user can do, as a form.

import { act, upload } from './api.js';
import { area, either, field, input, open, select } from './dialog.js';
import { h } from './dom.js';
import { applicationOf } from './graph.js';

/** @typedef {import('./graph.js').Lattice} Lattice */
/** @typedef {import('./graph.js').Node} Node */

/** @param {Lattice} lattice */
const hostOptions = ({ hosts }) => hosts.map(({ id, name }) => [id, name]);
/** @param {Lattice} lattice @param {string} [chosen] */
const anyHost = (lattice, chosen) => field('Host', select('host', [['', 'The first to bid'], ...hostOptions(lattice)], chosen));
/** @param {number} value @param {number} min */
const countField = (value, min) => field('Count', input('count', { type: 'number', min, max: 2 ** 32 - 1, value, required: true }), 'How many calls it may run at once.');
/** @param {Node} node */
const managed = (node) => applicationOf(node) && h('p.caution', `The application ${applicationOf(node)} keeps its own copies running. To change those, deploy another manifest.`);
const linkName = () => field('Link name', input('link_name', { value: 'default' }));

/** @param {string} title @param {string} verb @param {import('./dom.js').Child} warning @param {string} action @param {object} fields */
const confirm = (title, verb, warning, action, fields) => open({ title, verb, isRisky: true }, warning, () => act(action, fields));

/** @param {Lattice} lattice @param {string} [host] */
export const startActor = (lattice, host) => open({ title: 'Start an actor', verb: 'Start' }, [
  either([
    ['file', 'File', field('Signed module', input('file', { type: 'file', accept: '.wasm', required: true }), 'It is sent to the lattice, so any host can run it.')],
    ['registry', 'Registry', field('OCI reference', input('reference', { placeholder: 'registry.example/hello:0.1.0', required: true }))],
    ['watch', 'Watched file', field('Path', input('path', { placeholder: '/path/to/hello_s.wasm', required: true }), 'On the machine of the dashboard. The actor is updated whenever the file changes.')],
  ]),
  anyHost(lattice, host), countField(1, 1),
], async (form) => {
  const where = { host: form.host || null, count: Number(form.count) };
  if (form.source === 'watch') return act('watch_file', { path: form.path.trim(), ...where });
  return act('start_actor', { reference: form.file ? await upload(form.file) : form.reference.trim(), ...where });
});

/** @param {string} path */
export const unwatch = (path) => confirm('Stop watching this file?', 'Stop watching', h('p', h('code', path)), 'unwatch', { path });

/** @param {Lattice} lattice @param {Node} actor @param {any} copy */
export const scaleActor = (lattice, actor, copy) => open({ title: `Scale ${actor.name}`, verb: 'Scale' },
  [managed(actor), field('Host', select('host', hostOptions(lattice), copy.host)), countField(copy.application ? 1 : copy.count, 0)],
  (form) => act('scale_actor', { actor: actor.key, host: form.host, count: Number(form.count) }));

/** @param {Lattice} lattice @param {Node} node @param {string} host */
export function stop(lattice, node, host) {
  const { key, link_name: name, contract } = node;
  const [action, fields] = node.is_actor ? ['stop_actor', { actor: key }] : ['stop_provider', { provider: key, link_name: name, contract }];
  confirm(`Stop ${node.name} on ${lattice.host.get(host).name}?`, 'Stop', managed(node) || h('p', 'Calls in flight finish first. Its links stay.'), action, { ...fields, host });
}

/** @param {Node} actor */
export const callActor = (actor) => open({ title: `Call ${actor.name}`, verb: 'Call', stays: true }, [
  field('Operation', input('operation', { placeholder: 'Greeter.Greet', required: true }), 'Or a component’s function.'),
  field('Argument', area('argument', { placeholder: '{"name": "Ada"}' }), 'JSON, or a function’s arguments in WAVE.'),
], (form) => act('call_actor', { actor: actor.key, ...form }));

/** @param {Lattice} lattice @param {string} [host] */
export const startProvider = (lattice, host) => open({ title: 'Start a provider', verb: 'Start' }, [
  either([
    ['builtin', 'Built in', field('Provider', select('reference', lattice.builtins.map(({ reference, name, contract }) => [reference, `${name} (${contract})`])))],
    ['registry', 'Registry', field('OCI reference', input('reference', { required: true }))],
    ['file', 'File', field('Provider archive', input('file', { type: 'file', required: true }))],
  ]),
  anyHost(lattice, host), linkName(), field('Configuration', area('configuration', { rows: 2 }), 'JSON, if it takes any.'),
], async (form) => act('start_provider', {
  reference: form.file ? await upload(form.file) : form.reference.trim(),
  host: form.host || null, link_name: form.link_name, configuration: form.configuration.trim() || null,
}));

/** @param {Lattice} lattice @param {Node} [actor] */
export function putLink({ nodes, builtins }, actor) {
  const actors = nodes.filter((node) => node.is_actor);
  const others = nodes.filter((node) => !builtins.some(({ key }) => key === node.key));
  const targets = [...builtins, ...others.sort((a, b) => a.is_actor - b.is_actor)];
  const [provider, contract] = [select('provider', targets.map(({ key, name, is_actor: isActor }) => [key, isActor ? `${name} (actor)` : name])), input('contract', { required: true })];
  const values = field('Values', area('values', { placeholder: 'NAME=value' }), ' ');
  const suggest = () => {
    const target = targets[provider.selectedIndex];
    contract.value = target.contract;
    values.lastChild.textContent = `One to a line. They are never shown again. ${target.values ? `It reads ${target.values.join(', ')}.` : ''}`;
  };
  provider.addEventListener('change', suggest);
  suggest();
  const chosen = select('actor', actors.map(({ key, name }) => [key, name]), actor?.key);
  open({ title: 'Put a link', verb: 'Link' }, [
    field('Actor', actors.length ? chosen : input('actor', { required: true, placeholder: 'Its key' })), field('Provider', provider), field('Contract', contract), linkName(), values,
  ], (form) => act('put_link', { ...form, values: form.values.split(/\r?\n/).filter((line) => line.trim()) }));
}

/** @param {Lattice} lattice @param {any} link */
export const deleteLink = ({ node }, { actor, provider, contract, link_name: name }) => confirm(
  `Delete the link of ${node.get(actor).name} to ${node.get(provider).name}?`, 'Delete', h('p', 'Its values go with it.'), 'delete_link', { actor, contract, link_name: name });

/** The text of a file that was saved as UTF-8 or UTF-16. @param {File} file */
async function textOf(file) {
  const [first, second] = new Uint8Array(await file.slice(0, 2).arrayBuffer());
  const encoding = first === 0xff || second === 0 ? 'utf-16le' : first === 0xfe || first === 0 ? 'utf-16be' : 'utf-8';
  return new TextDecoder(encoding, { fatal: true }).decode(await file.arrayBuffer());
}

export function deployManifest() {
  const text = area('manifest', { rows: 10, required: true });
  const onchange = async ({ target }) => {
    target.setCustomValidity('');
    if (!target.files.length) return;
    text.value = await textOf(target.files[0]).catch(() => target.setCustomValidity('It is not UTF-8 or UTF-16 text; save it as UTF-8.') ?? '');
    target.reportValidity();
  };
  open({ title: 'Deploy a manifest', verb: 'Deploy' }, [
    field('File', input('', { type: 'file', accept: '.yaml,.yml,.json', onchange })), field('Or its text', text),
    field('Modules', input('modules', { type: 'file', multiple: true }), 'The files that it names, if any. They are matched by name.'),
  ], async (form, elements) => {
    const files = {};
    for (const file of elements.modules.files) files[file.name] = await upload(file);
    return act('deploy_manifest', { manifest: form.manifest, files });
  });
}

/** @param {string} name @param {string} version */
export const deployVersion = (name, version) => open({ title: `Deploy ${name} ${version}?`, verb: 'Deploy' },
  h('p', 'The version that serves now goes on serving until this one does.'), () => act('deploy_version', { name, version }));

/** @param {string} name */
export const undeploy = (name) => confirm(`Undeploy ${name}?`, 'Undeploy', h('p', 'All its parts stop. Its versions are kept.'), 'undeploy', { name });
