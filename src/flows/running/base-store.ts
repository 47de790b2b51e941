/** What a store keeps under one key. */
export interface StoreItem<Value = Record<string, unknown>> {
  value: Value;
  key: string;
  namespace: string[];
  createdAt: Date;
  updatedAt: Date;
}

/** Memory that threads share: any store of LangGraph's, such as `InMemoryStore`. The engine only hands it to nodes. */
export interface BaseStore<Value = Record<string, unknown>> {
  get(namespace: string[], key: string): Promise<StoreItem<Value> | null>;
  search(
    namespacePrefix: string[],
    options?: { filter?: Value; limit?: number; offset?: number; query?: string },
  ): Promise<(StoreItem<Value> & { score?: number })[]>;
  put(namespace: string[], key: string, value: Value, index?: false | string[]): Promise<void>;
  delete(namespace: string[], key: string): Promise<void>;
  listNamespaces(options?: {
    prefix?: string[];
    suffix?: string[];
    maxDepth?: number;
    limit?: number;
    offset?: number;
  }): Promise<string[][]>;
}
