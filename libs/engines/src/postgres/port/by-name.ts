/** A map by the name of a statement or a portal. The unnamed one changes with most statements, so it is kept apart. */
export class ByName<T> {
  private unnamed: T | undefined;
  private readonly named = new Map<string, T>();

  get namedCount(): number {
    return this.named.size;
  }

  get(name: string): T | undefined {
    return name === '' ? this.unnamed : this.named.get(name);
  }

  set(name: string, value: T): void {
    if (name === '') this.unnamed = value;
    else this.named.set(name, value);
  }

  delete(name: string): void {
    if (name === '') this.unnamed = undefined;
    else this.named.delete(name);
  }

  values(): T[] {
    return this.unnamed === undefined ? [...this.named.values()] : [this.unnamed, ...this.named.values()];
  }

  clearNamed(): void {
    if (this.named.size > 0) this.named.clear();
  }

  clear(): void {
    this.unnamed = undefined;
    this.clearNamed();
  }
}
