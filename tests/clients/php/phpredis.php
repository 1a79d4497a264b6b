<?php
declare(strict_types=1);
require __DIR__ . '/common.php';

$cache = connect();
$everyByte = implode(array_map('chr', range(0, 255)));
expect(true, $cache->set('bytes', $everyByte, 100));
expect($everyByte, $cache->get('bytes'));
expect(false, $cache->set('bytes', 'new', ['nx', 'ex' => 10]));
expect(false, $cache->setnx('bytes', 'new'));
expect(Redis::REDIS_STRING, $cache->type('bytes'));
expect([true, -2, ['-2', false]], $cache->multi()->set('a', '1')->incrBy('a', -3)->mget(['a', 'b'])->exec());
expect(0, $cache->info()['loading']);

$pipeline = $cache->pipeline();
foreach (range(1, 1000) as $number) {
    $pipeline->setex("key:$number", 100, 'value');
}
expect(array_fill(0, 1000, true), $pipeline->exec());
$found = [];
$cursor = null;
while (($keys = $cache->scan($cursor, 'key:*')) !== false) {
    array_push($found, ...$keys);
}
expect(1000, count(array_unique($found)));

// A persistent connection is checked with ECHO when it is taken from the pool again.
$id = $cache->rawCommand('CLIENT', 'ID');
unset($cache, $pipeline);
expect($id, connect()->rawCommand('CLIENT', 'ID'));
