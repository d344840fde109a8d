interface Node<Value> {
  values: Value[];
  children: Map<string, Node<Value>> | undefined;
}

/** Stores values by topic filter. The cost of a match depends on the topic's levels, not on the number of filters. */
export class TopicTree<Value> {
  private readonly root: Node<Value> = { values: [], children: undefined };

  add(filter: string, value: Value): void {
    let node = this.root;
    for (const level of filter.split('/')) {
      const children = (node.children ??= new Map());
      if (!children.has(level)) children.set(level, { values: [], children: undefined });
      node = children.get(level)!;
    }
    node.values.push(value);
  }

  remove(filter: string, value: Value): void {
    remove(this.root, filter.split('/'), 0, value);
  }

  /** Returns the values of the filters that match a topic, in a new array. */
  match(topic: string): Value[] {
    const found: Value[] = [];
    collect(this.root, topic, 0, found);
    return found;
  }

  /** Returns the values of the filters whose text, read as a topic, is matched by this filter. */
  within(filter: string): Value[] {
    let nodes = [this.root];
    for (const level of filter.split('/')) {
      if (level === '#') {
        // The loop also visits the nodes that it appends, so it collects every descendant.
        for (const node of nodes) for (const child of this.wildChildren(node)) nodes.push(child);
      } else {
        nodes = nodes.flatMap((node) =>
          level === '+' ? this.wildChildren(node) : (node.children?.get(level) ?? []),
        );
      }
    }
    return nodes.flatMap((node) => node.values);
  }

  private wildChildren(node: Node<Value>): Node<Value>[] {
    const children = [...(node.children ?? [])];
    return children
      .filter(([level]) => node !== this.root || !level.startsWith('$'))
      .map(([, child]) => child);
  }
}

function remove<Value>(node: Node<Value>, levels: string[], depth: number, value: Value): void {
  const level = levels[depth];
  if (level === undefined) return void (node.values = node.values.filter((other) => other !== value));
  const child = node.children?.get(level);
  if (!child) return;
  remove(child, levels, depth + 1, value);
  if (child.values.length === 0 && !child.children?.size) node.children!.delete(level);
}

/** `start` is where the topic's next level begins, or past its end when there is none. */
function collect<Value>(node: Node<Value>, topic: string, start: number, found: Value[]): void {
  const { children } = node;
  const atEnd = start > topic.length;
  if (atEnd) for (const value of node.values) found.push(value);
  if (!children) return;
  // A filter that starts with a wildcard doesn't match the broker's own topics.
  const wild = start > 0 || !topic.startsWith('$');
  // `#` matches its parent level too.
  const rest = wild ? children.get('#') : undefined;
  if (rest) for (const value of rest.values) found.push(value);
  if (atEnd) return;

  const slash = topic.indexOf('/', start);
  const end = slash === -1 ? topic.length : slash;
  const exact = children.get(topic.slice(start, end));
  const any = wild ? children.get('+') : undefined;
  if (exact && exact !== rest && exact !== any) collect(exact, topic, end + 1, found);
  if (any) collect(any, topic, end + 1, found);
}
