// The pages of applications.

import { deployManifest, deployVersion, undeploy } from './actions.js';
import { detail } from './api.js';
import { applicationLink, badge, button, chips, empty, heading, listing, matches, nodeLink, quiet, section, table } from './parts.js';

/** @typedef {import('./graph.js').Lattice} Lattice */

/** @param {string} name */
const phase = (name) => badge(name, { deployed: 'good', reconciling: 'warn', failed: 'bad' }[name] ?? '');

/** @param {Lattice} lattice */
export const applications = ({ applications: all }) => [
  heading('Applications', button('Deploy', deployManifest, 'primary')),
  listing(all, 'Find an application',
    table(['Application', 'Status', 'Serving', 'Newest', 'Why'], all.filter((one) => matches(one.name, one.description)),
      (one) => [one.name, applicationLink(one.name), phase(one.status), one.deployed_version, one.version, one.status_message]),
    empty('No application is stored', 'Deploy a manifest, and the lattice keeps it running as hosts come and go.')),
];

/** @param {Lattice} lattice @param {string} name */
export function application(lattice, name) {
  const summary = lattice.applications.find((one) => one.name === name);
  if (!summary) return [heading(name), empty('No application has this name', 'It may have been deleted.')];
  const { value, error } = detail('application', { name });
  const part = ({ name: own, type, status, id, wanted, hosts }) => {
    const node = lattice.nodes.find((one) => one.key === id);
    const running = Object.values(hosts).reduce((sum, number) => sum + number, 0);
    return [own, node ? nodeLink(node, own) : own, type, phase(status.type), `${running} of ${wanted}`,
      chips(Object.entries(hosts).map(([host, number]) => `${host} × ${number}`)), status.message];
  };
  const version = ({ version: own, deployed, stored }) => [
    own, own, deployed && badge('deployed', 'good'), stored && new Date(stored).toLocaleString(), !deployed && button('Deploy', () => deployVersion(name, own)),
  ];
  return [
    heading([name, phase(summary.status)], summary.status !== 'undeployed' && button('Undeploy', () => undeploy(name))),
    [summary.description, summary.status_message].filter(Boolean).map(quiet),
    value ? [
      section('Parts', table(['Part', 'Kind', 'Status', '#Count', 'Hosts', 'Why'], value.status?.components ?? [], part, quiet('None is meant to run.'))),
      section('Versions', table(['Version', 'State', 'Stored', ''], value.versions.toReversed(), version, null)),
    ] : quiet(error ?? 'Loading…'),
  ];
}
