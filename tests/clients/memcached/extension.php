<?php
// php-memcached. Usage: php extension.php PORT

require __DIR__ . '/expect.php';

$cache = new Memcached();
$cache->addServer('127.0.0.1', (int) $argv[1]);

// The type of a value, and whether it is compressed, travel in its flags.
$values = ['text' => 'é', 'int' => -5, 'float' => 1.5, 'bool' => false, 'list' => [1, 'a' => null],
    'long' => str_repeat('abc', 100000)];
expect($cache->setMulti($values, 100), true);
expect($cache->getMulti(array_keys($values), Memcached::GET_PRESERVE_ORDER), $values);
expect($cache->get('missing'), false);
expect($cache->getResultCode(), Memcached::RES_NOTFOUND);
expect([$cache->add('text', 'x'), $cache->replace('missing', 'x'), $cache->add('count', 1)], [false, false, true]);
expect([$cache->increment('count', 9), $cache->decrement('count', 3), $cache->get('count')], [10, 7, 7]);

$cas = $cache->get('text', null, Memcached::GET_EXTENDED)['cas'];
expect([$cache->cas($cas, 'text', 'b'), $cache->cas($cas, 'text', 'late')], [true, false]);
expect($cache->getResultCode(), Memcached::RES_DATA_EXISTS);

$cache->setOption(Memcached::OPT_COMPRESSION, false);
expect([$cache->append('text', 'c'), $cache->prepend('text', 'a'), $cache->get('text')], [true, true, 'abc']);
expect($cache->set('text', random_bytes(3 << 20)), false);
expect($cache->getResultCode(), Memcached::RES_E2BIG);
expect($cache->get('text'), false);

expect([$cache->touch('int', time() - 10), $cache->get('int')], [true, false]);
expect($cache->deleteMulti(['float', 'missing']), ['float' => true, 'missing' => Memcached::RES_NOTFOUND]);
expect(array_values($cache->getVersion()), ['1.6.27']);
expect($cache->getStats()["127.0.0.1:$argv[1]"]['curr_items'], 4);
expect([$cache->flush(), $cache->get('list')], [true, false]);
echo "passed\n";
