import type { Delivery } from '../core/delivery';
import { PAGE_LIMITS } from './history';
import { type Position, isSamePosition } from './position';

const BUDGET_BYTES = 16 * 2 ** 20;
/** What an entry and a page cost beyond the bodies. The second also bounds how many pages a search looks at. */
const ENTRY_BYTES = 256;
const PAGE_BYTES = 16 * 1024;

/** A decoded message of a durable topic. */
export interface Entry extends Delivery {
  readonly previous: Position;
  readonly position: Position;
}

/** Consecutive entries. */
interface Page {
  readonly pageCache: PageCache;
  readonly entries: Entry[];
  bytes: number;
}

/** The pages of all of an engine's topics, within one budget. The least recently used go first. */
export class PageBudget {
  private readonly pages = new Set<Page>();
  private bytes = 0;

  /** Grows a page. It isn't evicted for that, so whoever asked for it gets to see it. */
  charge(page: Page, bytes: number): void {
    page.bytes += bytes;
    this.bytes += bytes;
    if (this.bytes <= BUDGET_BYTES) return;
    for (const oldest of this.pages) {
      if (oldest !== page) this.evict(oldest);
      if (this.bytes <= BUDGET_BYTES) return;
    }
  }

  touch(page: Page): void {
    this.pages.delete(page);
    this.pages.add(page);
  }

  evict(page: Page): void {
    this.pages.delete(page);
    this.bytes -= page.bytes;
    page.pageCache.remove(page);
  }
}

/** One topic's pages, for subscribers that are behind. They share them, and hold none themselves. */
export class PageCache {
  private readonly pages = new Set<Page>();
  private lastFound: Page | undefined;
  /** Where live entries go. */
  private tail: Page | undefined;

  constructor(private readonly budget: PageBudget) {}

  /** The entry that follows a place. */
  after(position: Position): Entry | undefined {
    let entry = this.lastFound && findIn(this.lastFound, position);
    if (entry) return entry;
    for (const page of this.pages) {
      if (!(entry = findIn(page, position))) continue;
      this.budget.touch((this.lastFound = page));
      break;
    }
    return entry;
  }

  addPage(entries: Entry[]): void {
    const page = this.open();
    for (const entry of entries) this.put(page, entry);
  }

  addLive(entry: Entry): void {
    const { tail } = this;
    const fits = tail && tail.entries.length < PAGE_LIMITS.entries && tail.bytes < PAGE_LIMITS.bytes;
    const follows = fits && tail.entries.at(-1)!.position.seq + 1 === entry.position.seq;
    this.put(follows ? tail : (this.tail = this.open()), entry);
  }

  clear(): void {
    for (const page of this.pages) this.budget.evict(page);
  }

  /** For the budget. */
  remove(page: Page): void {
    this.pages.delete(page);
    if (this.lastFound === page) this.lastFound = undefined;
    if (this.tail === page) this.tail = undefined;
  }

  private open(): Page {
    const page: Page = { pageCache: this, entries: [], bytes: 0 };
    this.pages.add(page);
    this.budget.touch(page);
    this.budget.charge(page, PAGE_BYTES);
    return page;
  }

  private put(page: Page, entry: Entry): void {
    page.entries.push(entry);
    this.budget.charge(page, entry.bytes + ENTRY_BYTES);
  }
}

function findIn({ entries }: Page, position: Position): Entry | undefined {
  const first = entries[0]!;
  const entry = isSamePosition(first.previous, position)
    ? first
    : entries[position.seq + 1 - first.position.seq];
  return entry && isSamePosition(entry.previous, position) ? entry : undefined;
}
