import { element } from './dom.js';

/** The list of who is in the room. Each result holds the whole room, so the page keeps no state of its own. */
export function createPresenceList(list) {
  return {
    show: (profiles) => list.replaceChildren(...profiles.map(({ name }) => element('li', '', name))),
    clear: () => list.replaceChildren(),
  };
}
