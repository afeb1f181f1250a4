// The frame around the pages, and the loop that keeps them live.

import { actor, actors } from './actors.js';
import { ask, setToken, takeToken } from './api.js';
import { application, applications } from './applications.js';
import { field, input } from './dialog.js';
import { h, morph } from './dom.js';
import { events } from './events.js';
import { index } from './graph.js';
import { host, hosts } from './hosts.js';
import { links } from './links.js';
import { map } from './map.js';
import { choices, empty } from './parts.js';
import { provider, providers } from './providers.js';

/** Each with its path, its name, its page, and the page of one of its items. */
const PAGES = [
  ['', 'Map', map], ['hosts', 'Hosts', hosts, host], ['actors', 'Actors', actors, actor], ['providers', 'Providers', providers, provider],
  ['links', 'Links', links], ['applications', 'Applications', applications, application], ['events', 'Events', events],
];

/** @type {import('./graph.js').Lattice | undefined} The latest that was whole. */
let lattice;
/** Why it is not live, if it is not. */
let outage = '';
let isLocked = false;

/** @returns {[any[] | undefined, string]} the page that the address names, and the item */
function route() {
  const [, path = '', item = ''] = location.hash.split('/');
  try {
    return [PAGES.find(([own]) => own === path), decodeURIComponent(item)];
  } catch {
    return [undefined, ''];
  }
}

function content() {
  const [page, item] = route();
  if (isLocked) {
    const onsubmit = (event) => {
      event.preventDefault();
      setToken(event.target.elements.token.value);
      location.reload();
    };
    return h('form.card.unlock', { onsubmit }, h('h1', 'This dashboard needs a token'),
      field('Token', input('token', { type: 'password', required: true }), 'wash ui was given it, or printed it when it started.'), h('button.primary', 'Unlock'));
  }
  if (!lattice) return outage ? empty('Not connected', 'This page tries again by itself.') : h('div.empty.loading', { role: 'status' }, h('p', 'Asking the lattice…'));
  if (!page) return empty('There is no such page', h('a', { href: '#/' }, 'Go to the map'));
  return item && page[3] ? page[3](lattice, item) : page[2](lattice);
}

function switchTheme() {
  const isDark = (document.documentElement.dataset.theme ?? (matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : '')) === 'dark';
  localStorage.theme = document.documentElement.dataset.theme = isDark ? 'light' : 'dark';
}

const toContent = () => document.querySelector('main h1')?.focus({ preventScroll: true });

function draw() {
  const [page] = route();
  const [kind, state] = isLocked ? ['warn', 'Locked'] : outage ? ['bad', 'Disconnected'] : lattice ? ['good', 'Live'] : ['', 'Connecting'];
  document.title = [page?.[1], lattice?.lattice, 'Espalier'].filter(Boolean).join(' · ');
  morph(document.getElementById('app'), h('div', { id: 'app' },
    h('button.skip', { onclick: toContent }, 'Skip to the content'),
    h('header',
      h('a.brand', { href: '#/' }, h('img', { src: '/icon.svg', alt: '', width: 26, height: 26 }), 'Espalier', h('small', lattice?.lattice)),
      h('nav', { 'aria-label': 'Sections' }, PAGES.map(([path, name]) => h('a', { href: `#/${path}`, 'aria-current': page?.[0] === path && 'page' }, name))),
      h('span.badge', { id: 'live', class: kind, role: 'status' }, state),
      h('button.theme', { onclick: switchTheme, 'aria-label': 'Switch between light and dark', title: 'Light or dark' }, '◐')),
    outage && h('p.outage', { role: 'alert' }, `${outage} Trying again.${lattice ? ' This is how the lattice was last seen.' : ''}`),
    h('main', { class: outage && 'stale', 'data-key': location.hash }, content())));
}

/** A hidden tab asks for nothing, so the lattice is left alone. */
async function follow() {
  for (let revision = ''; !isLocked;) {
    if (document.hidden) await new Promise((wake) => { document.addEventListener('visibilitychange', wake, { once: true }); });
    const state = await ask('state', { after: revision }).catch((error) => ({ outage: error.message, status: error.status }));
    isLocked = state.status === 401;
    outage = isLocked ? '' : state.outage ?? '';
    if (!state.outage) lattice = index(state);
    draw();
    revision = state.revision ?? await new Promise((wake) => { setTimeout(() => wake(''), 1000); });
  }
}

if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
takeToken();
addEventListener('hashchange', () => {
  if (location.hash.startsWith('#token=')) return location.reload();
  Object.assign(choices, { query: '', pages: {} });
  draw();
  scrollTo(0, 0);
  toContent();
});
addEventListener('resize', draw);
addEventListener('keydown', (event) => {
  if (event.key !== '/' || event.target.closest('input, textarea, select, dialog')) return;
  event.preventDefault();
  document.querySelector('.search')?.focus();
});
document.addEventListener('redraw', draw);
draw();
follow();
